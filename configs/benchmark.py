"""Speed and memory on one core.

    python -m experiments.benchmark

About 8 minutes, on a machine that does nothing else. Add "long" to `parts` for 6- and 60-minute
files, and "browser" for WebAssembly in Chromium. docs/performance.md has the results.
"""

from ml_collections import ConfigDict

from configs import default, paper


def get_config() -> ConfigDict:
    return ConfigDict(
        {
            "parts": ("speed", "startup", "training"),
            "models": ("default", "realtime", "default-3", "paper"),
            "peers": ("aec3", "speex"),
            "command_models": ("default", "realtime", "paper"),
            "seconds": 20.0,
            "rounds": 7,
            "streams": 16,
            "speech": "",
            "training": {"paper": paper.get_config(), "default": default.get_config()},
        }
    )
