"""One microphone with a tracked delay, all in C: a short chunk is otherwise mostly Python."""

import ctypes

import numpy as np

from nkf_jax.backends.c.library import aligned_floats
from nkf_jax.backends.choice import Program
from nkf_jax.files.samples import Block
from nkf_jax.pipeline.controls import DelayEstimate, Meters

_ESTIMATE = len(DelayEstimate._fields)


class NativeLive:
    def __init__(self, program: Program, state: np.ndarray | None = None) -> None:
        assert program.track
        clean, track = program.clean.library, program.track.library
        assert clean
        assert track
        track.nkf_stage.restype, clean.nkf_live_size.restype = ctypes.c_void_p, ctypes.c_size_t
        self._program, self._tracker = program, ctypes.c_void_p(track.nkf_stage())
        self._state = aligned_floats(clean.nkf_live_size(self._tracker) // 4)
        self._address = ctypes.c_void_p(self._state.ctypes.data)
        if state is None:
            clean.nkf_live_start(self._tracker, self._address)
        else:
            self._state[:] = state
        self._process, self._read = clean.nkf_live_process, clean.nkf_live_readings
        self._process.argtypes = [*[ctypes.c_void_p] * 5, ctypes.c_size_t]

    def __reduce__(self) -> tuple[type, tuple[Program, np.ndarray]]:
        return NativeLive, (self._program, self._state)

    def process(self, ref: Block, mic: Block) -> Block:
        return self._run(ref.tobytes(), mic.tobytes(), len(mic))

    def finish(self) -> Block:
        return self._run(None, None, self._program.clean.sizes.latency)

    def readings(self) -> tuple[DelayEstimate | None, Meters]:
        values = (ctypes.c_float * (_ESTIMATE + len(Meters._fields)))()
        self._read(self._address, values)
        return DelayEstimate(*values[:_ESTIMATE]), Meters(*values[_ESTIMATE:])

    def _run(self, ref: bytes | None, mic: bytes | None, samples: int) -> Block:
        out = np.empty((samples, 1), np.float32)
        start = ctypes.byref(ctypes.c_char.from_buffer(out.data))
        self._process(self._tracker, self._address, ref, mic, start, samples)
        return out
