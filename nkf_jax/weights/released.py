"""Reads the authors' PyTorch file without PyTorch, and without running code from it."""

import io
import math
import pickle
import pickletools
import zipfile
from typing import Any

import numpy as np

from nkf_jax.errors import InputError, first_line
from nkf_jax.weights.archive import DAMAGE, Model

_DENSE = {"input": "fc_in.0", "head": "fc_out.0", "gain": "fc_out.2"}
_PRELU = {"input_prelu": "fc_in.1", "head_prelu": "fc_out.1"}
_GRU = {
    "input_kernel": "weight_ih_l0",
    "input_bias": "bias_ih_l0",
    "hidden_kernel": "weight_hh_l0",
    "hidden_bias": "bias_hh_l0",
}
_MOST_INDEX_BYTES = 1 << 16
_MOST_VALUES = 1 << 22
"""Read or made, in all."""


def _checked(index: bytes) -> bytes:
    """An unpickler sets aside room for as many objects as a pickle says that it has."""
    for operation, argument, _ in pickletools.genops(index):
        if operation.name.endswith("PUT") and not 0 <= (argument or 0) <= len(index):
            raise pickle.UnpicklingError("it numbers more objects than it holds")
    return index


class _TensorReader(pickle.Unpickler):
    """Resolves the three names that a float32 state dict needs to stand-ins, and no others."""

    def __init__(self, archive: zipfile.ZipFile, index: str) -> None:
        self._archive, self._values_left = archive, _MOST_VALUES
        super().__init__(io.BytesIO(_checked(self._read(index, _MOST_INDEX_BYTES))))
        self._folder = index.removesuffix("data.pkl")

    def find_class(self, module: str, name: str) -> Any:
        # Made afresh, because a pickle can set attributes on whatever it is handed.
        stand_ins = {
            "collections.OrderedDict": type("StateDict", (dict,), {}),
            "torch._utils._rebuild_tensor_v2": lambda *args: self._tensor(*args[:4]),
            "torch.FloatStorage": "float32",
        }
        if f"{module}.{name}" not in stand_ins:
            raise pickle.UnpicklingError(f"it refers to {module}.{name}, which is not a tensor")
        return stand_ins[f"{module}.{name}"]

    def persistent_load(self, pid: Any) -> np.ndarray:
        if not isinstance(pid[2], str):
            raise pickle.UnpicklingError("a tensor's storage has no name")
        storage = np.frombuffer(self._read(f"{self._folder}data/{pid[2]}", 4 * _MOST_VALUES), "<f4")
        self._spend(len(storage))
        return storage

    def _read(self, name: str, most: int) -> bytes:
        if (size := self._archive.getinfo(name).file_size) > most:
            raise ValueError(f"an entry is over {most} bytes")
        with self._archive.open(name) as entry:
            return entry.read(size)

    def _spend(self, values: int) -> None:
        self._values_left -= values
        if self._values_left < 0:
            raise ValueError(f"it holds over {_MOST_VALUES} values")

    def _tensor(
        self, storage: np.ndarray, offset: int, shape: tuple[int, ...], strides: tuple[int, ...]
    ) -> np.ndarray:
        numbers = offset, *shape, *strides
        if len(shape) > 4 or any(type(n) is not int or not 0 <= n <= _MOST_VALUES for n in numbers):
            raise ValueError("a tensor has an impossible shape")
        self._spend(math.prod(max(size, 1) for size in shape))
        # Indexing checks bounds, which a strided view would not.
        return storage[offset + np.tensordot(strides, np.indices(shape), 1).astype(int)]


def _model(tensors: dict[str, np.ndarray]) -> Model:
    def pair(pattern: str, real: str, imag: str) -> np.ndarray:
        parts = [tensors["kg_net." + pattern.format(part)] for part in (real, imag)]
        return (parts[0] + 1j * parts[1]).astype(np.complex64)

    params = {
        ours: {
            "kernel": pair(theirs + ".linear_{}.weight", "real", "imag"),
            "bias": pair(theirs + ".linear_{}.bias", "real", "imag"),
        }
        for ours, theirs in _DENSE.items()
    }
    for ours, theirs in _PRELU.items():
        params[ours] = {"slope": tensors[f"kg_net.{theirs}.prelu.weight"].reshape(())}
    params["gru_0"] = {
        ours: pair("complex_gru.gru_{}." + theirs, "r", "i") for ours, theirs in _GRU.items()
    }
    taps, width = params["gain"]["kernel"].shape
    hidden = params["gru_0"]["hidden_kernel"].shape[1]
    network = {"name": "complex_gru", "width": width, "hidden": hidden}
    config = {"filter": "nkf", "window": 1024, "hop": 256, "taps": taps, "network": network}
    return Model(config, params, {"source": "a PyTorch state dict in the authors' layout"})


def load(path: str, contents: zipfile.ZipFile) -> Model:
    try:
        (index,) = (name for name in contents.namelist() if name.endswith("/data.pkl"))
        return _model(_TensorReader(contents, index).load())
    except (*DAMAGE, pickle.UnpicklingError) as error:
        raise InputError(f"{path}: not the NKF's PyTorch weights: {first_line(error)}") from error
