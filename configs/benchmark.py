"""Speed and memory on one core.

    python -m experiments.benchmark

About 8 minutes, on a machine that does nothing else. Add "long" to `parts` for 6- and 60-minute
files, "browser" for WebAssembly in Chromium, "wheel" for nkf-jax-runtime, "h100" for what XLA
compiles for that GPU, and "accelerator" for a GPU or a TPU that is there.
docs/performance.md has the results.
"""

from ml_collections import ConfigDict

from nkf_jax.training.recipes import default, paper


def get_config() -> ConfigDict:
    return ConfigDict(
        {
            "parts": ("speed", "ways", "startup", "training"),
            "models": ("default", "realtime", "denoise:default", "isolate:default"),
            "wide_models": ("default", "realtime"),
            "peers": ("aec3", "webrtc", "speex"),
            "command_models": ("default", "realtime", "paper"),
            "seconds": 20.0,
            "rounds": 7,
            "streams": 200,
            "speech": "",
            "authors": "",
            "stacks": {"paper": 64, "default": 8},
            "training": {"paper": paper.get_config(), "default": default.get_config()},
        }
    )
