"""nkf-jax-runtime: `cancel`, `Stream` and the integrations, with their models built in.

The wheel has this file as `nkf_jax/__init__.py`.
"""

import ctypes
import functools
import json
from pathlib import Path
from typing import NoReturn

from nkf_jax.errors import InputError
from nkf_jax.runtime.native import NativeLive, NativeUnit
from nkf_jax.runtime.part_names import DENOISER, ISOLATOR
from nkf_jax.runtime.program import Order, Program, hand_over
from nkf_jax.runtime.recording import cancel
from nkf_jax.runtime.stream import Stream

__all__ = ["Stream", "__version__", "cancel"]

_BUILT = Path(__file__).with_name("built")
_INDEX = json.loads((_BUILT / "index.json").read_bytes())
__version__ = _INDEX["version"]


@functools.cache
def _level() -> str:
    return _INDEX["levels"][ctypes.CDLL(str(_BUILT / "processor.so")).nkf_level()]


@functools.cache
def _unit(name: str) -> NativeUnit:
    return NativeUnit(ctypes.CDLL(str(_BUILT / f"{name}-{_level()}.so")))


def _describe(sample_rate: int, ref_channels: int, suppress: bool, denoiser: str) -> str:
    options = " ref_channels=2" * (ref_channels > 1), " suppress=False" * (not suppress)
    asked = {DENOISER: " denoise=True", ISOLATOR: " isolate=True"}.get(denoiser, "")
    return "".join([f"{sample_rate} Hz", *options, asked])


def _find(order: Order) -> Program:
    if order.backend == "jax":
        raise InputError('backend: nkf-jax-runtime has no JAX: use "auto", or install nkf-jax')
    models, way_out = _INDEX["models"], "export a wheel with that, or install nkf-jax"
    if (name := str(order.model)) not in models:
        raise InputError(
            f"this nkf-jax-runtime has {', '.join(models)}, and not {name!r}: {way_out}"
        )
    built = {_describe(*options): units for options, units in models[name]}
    if (wanted := _describe(*order[1:5])) not in built:
        raise InputError(
            f"this nkf-jax-runtime has {name} at {', '.join(built)}, and not at {wanted}: {way_out}"
        )
    clean, track = built[wanted]
    identity = {"version": _INDEX["digest"], "model": clean, "back end": _level()}
    return Program(_unit(clean), _unit(track) if order.tracks else None, NativeLive, identity)


def __getattr__(name: str) -> NoReturn:
    if name in (
        "Scene",
        "build",
        "evaluate",
        "load",
        "losses",
        "metrics",
        "register",
        "scenes",
        "sweep",
        "train",
    ):
        raise ImportError(f"nkf-jax-runtime only cancels: install nkf-jax for {name}")
    raise AttributeError(f"module 'nkf_jax' has no attribute {name!r}")


hand_over(_find)
