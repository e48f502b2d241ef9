"""Table 1 of the paper."""

from ml_collections import ConfigDict


def get_config() -> ConfigDict:
    return ConfigDict(
        {
            "synthetic": {
                "far": "data/LibriSpeech/dev-clean",
                "near": "data/LibriSpeech/test-clean",
                "rooms": "image",
                "room_samples": 1024,
                "subsets": ("FST", "FST-EPC", "DT", "DT-EPC"),
                "scenes": 500,
                "seconds": 8.0,
                "seed": 0,
            },
            "recordings": (),
            "aligned_recordings": (),
            "released": "",
            "rows": (
                "PNLMS=pnlms",
                "PFDKF=pfdkf",
                "TFDKF=tfdkf",
                "NKF (ours)=paper",
                "Default, filter only=filter:default",
                "Default=default",
            ),
            "extra_rows": (),
            "common_scenes_only": False,
            "write_scenes": False,
            "examples": 1,
        }
    )
