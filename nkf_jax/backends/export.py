"""Writes a model as an ONNX step, as C, or as a web page."""

from pathlib import Path

from nkf_jax.backends.program import Request
from nkf_jax.errors import InputError, import_extra
from nkf_jax.files.storage import same_file, write_bytes, write_files
from nkf_jax.filters.lookup import takes
from nkf_jax.weights.find import find_model
from nkf_jax.weights.load import open_model


def export(
    model: str,
    kind: str,
    path: Path,
    sample_rate: int,
    ref_channels: int,
    suppress: bool,
    denoise: float,
) -> None:
    request = Request(find_model(model), sample_rate, ref_channels, suppress, denoise)
    if same_file(Path(request.file.name), path):
        raise InputError(f"{path}: the output would overwrite the model")
    if not 1 <= ref_channels <= (most := takes(open_model(request.file).config).ref_channels):
        raise InputError(
            f"--ref-channels must be from 1 to {most} for this model, not {ref_channels}"
        )
    if kind == "onnx":
        import_extra("onnx", "onnx")
        from nkf_jax.backends.onnx.step import onnx_step

        write_bytes(path, onnx_step(request))
        return
    if path.exists() and not path.is_dir():
        raise InputError(f"{path}: is a file, and --format {kind} writes a folder")
    from nkf_jax.backends.c.export import c_files, web_files

    write_files(path, c_files(request) if kind == "c" else web_files(request))
