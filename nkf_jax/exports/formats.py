"""Writes a model as an ONNX step, as C, as a web page, as a wheel or as a PipeWire plug-in."""

import itertools
import platform
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from nkf_jax.backends.jobs import Request
from nkf_jax.errors import InputError, import_extra
from nkf_jax.exports import c, pipewire, wasm, wheel
from nkf_jax.files.storage import same_file, write_bytes, write_files
from nkf_jax.filters.lookup import takes
from nkf_jax.runtime.arguments import Denoising
from nkf_jax.runtime.part_names import DENOISER
from nkf_jax.weights.find import find_model
from nkf_jax.weights.load import open_model


class Wanted(NamedTuple):
    """Only a wheel takes several models and rates. What is empty is left to the format."""

    models: Sequence[str]
    sample_rates: Sequence[int] = ()
    ref_channels: int | None = None
    suppress: bool = True
    denoising: Denoising = Denoising()
    prefix: str | None = None
    machine: str | None = None


def _request(wanted: Wanted, kind: str, path: Path, model: str, sample_rate: int) -> Request:
    file = find_model(model)
    if same_file(Path(file.name), path):
        raise InputError(f"{path}: the output would overwrite the model")
    most = takes(open_model(file, wanted.denoising.part).config).ref_channels
    usual = most if kind == "pipewire" else 1
    if not 1 <= (count := usual if wanted.ref_channels is None else wanted.ref_channels) <= most:
        raise InputError(f"--ref-channels must be from 1 to {most} for this model, not {count}")
    return Request(file, sample_rate, count, wanted.suppress, wanted.denoising.part)


def _wheel(wanted: Wanted, path: Path) -> dict[str, bytes]:
    """It also has each model with one loudspeaker, and with less removed than was asked."""
    machine = wanted.machine or {"arm64": "aarch64"}.get(platform.machine(), platform.machine())
    if machine not in wheel.LEVELS:
        raise InputError(f"--machine must be one of {', '.join(wheel.LEVELS)}, not {machine!r}")
    models: dict[str, list[Request]] = {}
    for model in dict.fromkeys(wanted.models):
        if (name := wheel.name_in_wheel(model)) in models:
            raise InputError(f"--model {model}: another is already called {name}")
        full = [_request(wanted, "wheel", path, model, x) for x in wanted.sample_rates]
        parts = sorted({"", (part := wanted.denoising.part) and DENOISER, part})
        variants = itertools.product(full, sorted({1, full[0].ref_channels}), parts)
        models[name] = [
            *dict.fromkeys(x._replace(ref_channels=n, denoiser=part) for x, n, part in variants)
        ]
    return wheel.wheel_files(models, machine)


def export(kind: str, path: Path, wanted: Wanted) -> None:
    for flag, value, only in (
        ("--prefix", wanted.prefix, "c"),
        ("--machine", wanted.machine, "wheel"),
    ):
        if value is not None and kind != only:
            raise InputError(f"{flag} is only for --format {only}")
    prefix = c.check_prefix("nkf" if wanted.prefix is None else wanted.prefix)
    rates = wanted.sample_rates or [48000 if kind == "pipewire" else 16000]
    request = _request(wanted, kind, path, wanted.models[-1], rates[-1])
    limit_db = wanted.denoising.limit_db
    if kind == "onnx":
        import_extra("onnx")
        from nkf_jax.exports.onnx.graph import onnx_step

        write_bytes(path, onnx_step(request, limit_db))
        return
    if path.exists() and not path.is_dir():
        raise InputError(f"{path}: is a file, and --format {kind} writes a folder")
    formats = {
        "c": lambda: c.c_files(request, limit_db, prefix),
        "wasm": lambda: wasm.web_files(request, limit_db),
        "pipewire": lambda: pipewire.pipewire_files(request, limit_db),
        "wheel": lambda: _wheel(wanted._replace(sample_rates=rates), path),
    }
    write_files(path, formats[kind]())
