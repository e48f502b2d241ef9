"""Table 1 of the paper, and its ERLE figure.

    nkf-jax download dev-clean && nkf-jax download test-clean
    python -m experiments.evaluate --config configs/table1.py \
        [--config.released=nkf_epoch70.pt] [--config.dtln=DTLN]

About two hours on one core. docs/evaluation.md has the results, and explains every key.
"""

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
                "misalignment": False,
            },
            "recordings": (),
            "aligned_recordings": (),
            "known_talkers": "",
            "released": "",
            "dtln": "",
            "rows": (
                "PNLMS=pnlms",
                "PFDKF=pfdkf",
                "TFDKF=tfdkf",
                "Meta-AF=meta-af",
                "NKF (ours)=paper",
                "NKF (the text's network)=paper-text",
                "NKF (the paper's recipe)=paper-literal",
                "Realtime=realtime",
                "Default, filter only=filter:default",
                "Default=default",
                "Speex=peer:speex",
                "WebRTC AEC3=peer:aec3",
            ),
            "extra_rows": (),
            "baseline": "",
            "backend": "auto",
            "common_scenes_only": False,
            "side_by_side": False,
            "write_scenes": False,
            "examples": 1,
        }
    )
