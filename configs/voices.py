"""Other people's voices: the isolator, beside our plain denoiser, RNNoise and GTCRN.

    python -m experiments.evaluate --config configs/voices.py --config.voices.rooms=ROOMS \\
        [--config.extra_rows='("GTCRN=mic then gtcrn:gtcrn_simple.onnx",)']

`ROOMS` holds measured impulse responses, close and distant. docs/evaluation.md has the results.
"""

from ml_collections import ConfigDict


def get_config() -> ConfigDict:
    return ConfigDict(
        {
            "voices": {
                "speech": "data/LibriSpeech/test-clean",
                "rooms": "",
                "below_db": 10.0,
                "scenes": 30,
            },
            "rows": (
                "Microphone=mic",
                "RNNoise=mic then rnnoise",
                "default, denoised=live:denoise:default",
                "default, isolated=live:isolate:default",
                "realtime, isolated=live:isolate:realtime",
            ),
            "extra_rows": (),
            "examples": 1,
        }
    )
