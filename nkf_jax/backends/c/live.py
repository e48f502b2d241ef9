"""One microphone with a tracked delay, all in C: a short chunk is otherwise mostly Python."""

import ctypes
from typing import Any

import numpy as np

from nkf_jax.backends.c.memory import aligned_floats, shared_scratch
from nkf_jax.backends.choice import Program
from nkf_jax.files.samples import Block
from nkf_jax.pipeline.controls import DelayEstimate, Meters

_ESTIMATE = len(DelayEstimate._fields)
_FLOAT32 = np.dtype(np.float32)


class NativeLive:
    def __init__(self, program: Program, state: np.ndarray | None = None) -> None:
        assert program.track
        clean, track = program.clean.library, program.track.library
        assert clean
        assert track
        track.nkf_stage.restype = ctypes.c_void_p
        clean.nkf_live_size.restype = clean.nkf_live_scratch.restype = ctypes.c_size_t
        self._program, self._tracker = program, ctypes.c_void_p(track.nkf_stage())
        self._state = aligned_floats(clean.nkf_live_size(self._tracker) // 4)
        self._scratch = shared_scratch(clean.nkf_live_scratch(self._tracker))
        self._address = ctypes.c_void_p(self._state.ctypes.data)
        if state is None:
            clean.nkf_live_start(self._tracker, self._address)
        else:
            self._state[:] = state
        self._process, self._read = clean.nkf_live_process, clean.nkf_live_readings
        self._if_sane = clean.nkf_live_process_if_sane
        self._process.argtypes = self._if_sane.argtypes = [*[ctypes.c_void_p] * 6, ctypes.c_size_t]

    def __reduce__(self) -> tuple[type, tuple[Program, np.ndarray]]:
        return NativeLive, (self._program, self._state)

    def process(self, ref: Block, mic: Block) -> Block:
        self._run(self._process, ref.tobytes(), mic.tobytes(), out := np.empty(mic.shape, _FLOAT32))
        return out

    def shortcut(self, ref: Any, mic: Any) -> np.ndarray | None:
        """For mono chunks that nobody has checked: the output, if both are float32 and in range."""
        if not (type(ref) is type(mic) is np.ndarray and ref.dtype is mic.dtype is _FLOAT32):
            return None
        if not (mic.size and ref.shape == mic.shape == (mic.size,)):
            return None
        out = np.empty(mic.size, _FLOAT32)
        return out if self._run(self._if_sane, ref.tobytes(), mic.tobytes(), out) else None

    def finish(self) -> Block:
        self._run(
            self._process,
            None,
            None,
            out := np.empty((self._program.clean.sizes.latency, 1), _FLOAT32),
        )
        return out

    def readings(self) -> tuple[DelayEstimate | None, Meters]:
        values = (ctypes.c_float * (_ESTIMATE + len(Meters._fields)))()
        self._read(self._address, values)
        return DelayEstimate(*values[:_ESTIMATE]), Meters(*values[_ESTIMATE:])

    def _run(self, function: Any, ref: bytes | None, mic: bytes | None, out: np.ndarray) -> int:
        start = ctypes.byref(ctypes.c_char.from_buffer(out.data))
        return self._scratch.call(function, self._tracker, self._address, ref, mic, start, len(out))
