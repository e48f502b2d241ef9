"""DTLN-aec (Westhausen and Meyer, ICASSP 2021), from its published weights."""

import functools
import hashlib
import math
from collections.abc import Callable
from pathlib import Path

import numpy as np

from nkf_jax.errors import InputError, first_line, import_extra
from nkf_jax.files.samples import Signal

DTLN_HOP = 128
_FRAME = 512
_INPUTS = ("input_3", "input_4", "input_5"), ("input_6", "input_7", "input_8")
"""Of each stage: the microphone, the reference and the state."""


class _Stage:
    def __init__(self, path: Path, names: tuple[str, ...]) -> None:
        interpreter = import_extra("ai_edge_litert.interpreter", "ai-edge-litert").Interpreter
        try:
            self.content = path.read_bytes()
            self._model = interpreter(model_content=self.content, num_threads=1)
            self._model.allocate_tensors()
            inputs = {t["name"].partition(":")[0]: t for t in self._model.get_input_details()}
            self._inputs = [inputs[name] for name in names]
        except (OSError, ValueError, KeyError, RuntimeError) as error:
            raise InputError(f"{path}: not DTLN-aec's weights: {first_line(error)}") from error
        self._outputs = sorted(
            self._model.get_output_details(), key=lambda tensor: len(tensor["shape"])
        )

    def first_state(self) -> np.ndarray:
        return np.zeros(self._inputs[2]["shape"], np.float32)

    def __call__(self, *values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        for tensor, value in zip(self._inputs, values, strict=True):
            self._model.set_tensor(
                tensor["index"], value.astype(np.float32).reshape(tensor["shape"])
            )
        self._model.invoke()
        out, state = (self._model.get_tensor(tensor["index"]) for tensor in self._outputs)
        return out.ravel(), state


def _process(masker: _Stage, refiner: _Stage, ref: Signal, mic: Signal) -> Signal:
    """The first stage masks the microphone's spectrum. The second works on that frame's samples."""
    hops = math.ceil(len(mic) / DTLN_HOP)
    signals = np.pad(np.stack([mic, ref]), ((0, 0), (_FRAME - DTLN_HOP, DTLN_HOP)))
    out = np.zeros(hops * DTLN_HOP + _FRAME, np.float32)
    masker_state, refiner_state = masker.first_state(), refiner.first_state()
    for start in range(0, hops * DTLN_HOP, DTLN_HOP):
        frames = signals[:, start : start + _FRAME]
        spectra = np.fft.rfft(frames)
        mask, masker_state = masker(*np.abs(spectra), masker_state)
        frame, refiner_state = refiner(np.fft.irfft(spectra[0] * mask), frames[1], refiner_state)
        out[start : start + _FRAME] += frame
    return out[: len(mic)]


@functools.cache
def load_dtln(folder: str) -> tuple[Callable[[Signal, Signal], Signal], int, str]:
    """The canceller, its parameters to the nearest 100,000, and a digest of its files."""
    stages = [
        _Stage(Path(folder, f"dtln_aec_512_{n}.tflite"), names)
        for n, names in enumerate(_INPUTS, 1)
    ]
    content = b"".join(stage.content for stage in stages)
    # The files are float32 weights, and little else.
    return (
        functools.partial(_process, stages[0], stages[1]),
        round(len(content) // 4, -5),
        hashlib.sha256(content).hexdigest(),
    )
