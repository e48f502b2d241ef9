"""Bounds on the sizes in a model's config, so that no file can ask for endless work."""

from collections.abc import Mapping
from typing import Any

from nkf_jax.errors import InputError

LEAST = {"hop": 16}
MOST = {
    "hop": 4096,
    "window": 8192,
    "taps": 64,
    "tail_taps": 64,
    "tail_spacing": 16,
    "partitions": 64,
    "layers": 8,
    "bands": 128,
    "bins": 4096,
}
MOST_OTHERWISE = 1024
"""For any other whole number, such as a network's width."""
_WIDTHS = "width", "hidden", "head", "band_hidden", "spectrum_hidden"
MOST_SAMPLE_TAPS = 16384
MOST_OVERLAP = 32
"""Hops in a window."""


def check_sizes(config: Mapping[str, Any], prefix: str = "model") -> None:
    most = MOST if "window" in config else MOST | {"taps": MOST_SAMPLE_TAPS}
    for name, value in config.items():
        if not name.isidentifier():
            raise InputError(f"{prefix} has a setting named {name!r:.40}")
        if isinstance(value, Mapping) and name not in most and prefix == "model":
            check_sizes(value, f"{prefix}.{name}")
        elif name in most and type(value) is not int:
            raise InputError(f"{prefix}.{name} must be a whole number, not {value!r:.40}")
        elif type(value) is int:
            low = LEAST.get(name, 1 if name in most or name in _WIDTHS else 0)
            high = most.get(name, MOST_OTHERWISE)
            if not low <= value <= high:
                raise InputError(f"{prefix}.{name} must be from {low} to {high}, not {value!r:.40}")
    if config.get("window", 0) > MOST_OVERLAP * config.get("hop", MOST["hop"]):
        raise InputError(f"{prefix}.window must be at most {MOST_OVERLAP} times {prefix}.hop")
