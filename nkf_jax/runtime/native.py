"""Calls a unit that was built as C. Its streams are buffered by `backends/c/support/live.c`."""

import ctypes
import functools
from typing import Any

import numpy as np
from jaxtyping import Float

from nkf_jax.files.samples import Block
from nkf_jax.runtime.controls import ESTIMATE_SIZE, DelayEstimate, Meters
from nkf_jax.runtime.program import Sizes

_ALIGNMENT = 16
"""Floats."""
_FLOAT32 = np.dtype(np.float32)


def _aligned_floats(count: int) -> Float[np.ndarray, " count"]:
    space = np.empty(count + _ALIGNMENT, np.float32)
    return space[-space.ctypes.data // space.itemsize % _ALIGNMENT :][:count]


class _Scratch:
    """Lends scratch space for one call. Streams that take turns get the same, still in cache."""

    def __init__(self, floats: int) -> None:
        self._floats, self._spare = floats, list[ctypes.c_void_p]()

    def call(self, function: Any, *arguments: Any) -> int:
        """The space is the function's first argument. ctypes lets go of the GIL for the call."""
        try:
            space = self._spare.pop()
        except IndexError:
            space = _aligned_floats(self._floats).ctypes.data_as(ctypes.c_void_p)
        result = function(space, *arguments)
        self._spare.append(space)
        return result


_shared_scratch = functools.cache(_Scratch)


class NativeUnit:
    def __init__(self, library: ctypes.CDLL) -> None:
        self.library, facts = library, (ctypes.c_int * (3 + len(Sizes._fields)))()
        library.nkf_describe(facts)
        self._floats, scratch, self._outputs, *sizes = facts
        self.sizes, self._scratch = Sizes(*sizes), _shared_scratch(scratch)
        library.nkf_run.argtypes = [*[ctypes.c_void_p] * 5, ctypes.c_size_t]
        library.nkf_live_process.argtypes = [*[ctypes.c_void_p] * 6, ctypes.c_size_t, ctypes.c_int]
        library.nkf_live_process_if_sane.argtypes = library.nkf_live_process.argtypes[:-1]
        library.nkf_live_size.restype = library.nkf_live_scratch.restype = ctypes.c_size_t
        library.nkf_unit.restype = ctypes.c_void_p

    def start(self) -> Float[np.ndarray, " state"]:
        self.library.nkf_start((state := _aligned_floats(self._floats)).ctypes)
        return state

    def run(self, state: np.ndarray, signals: np.ndarray, controls: np.ndarray) -> np.ndarray:
        out = np.empty((len(controls), self._outputs), np.float32)
        given = (np.ascontiguousarray(x, np.float32).ctypes for x in (signals, controls))
        self._scratch.call(self.library.nkf_run, state.ctypes, *given, out.ctypes, len(controls))
        return out


class NativeLive:
    def __init__(
        self, clean: NativeUnit, track: NativeUnit | None, least_gain: float, state: Any = None
    ) -> None:
        self._library = library = clean.library
        self._tracker = ctypes.c_void_p(track.library.nkf_unit() if track else None)
        self._scratch = _shared_scratch(library.nkf_live_scratch(self._tracker))
        self.state = _aligned_floats(library.nkf_live_size(self._tracker) // 4)
        self._address = ctypes.c_void_p(self.state.ctypes.data)
        library.nkf_live_start(self._tracker, self._address, ctypes.c_float(least_gain))
        if state is not None:
            self.state[:] = state

    def process(self, ref: Block, mic: Block, ending: bool = False) -> Block:
        out = np.empty(mic.shape, _FLOAT32)
        self._run(self._library.nkf_live_process, ref, mic, out, ending)
        return out

    def shortcut(self, ref: Any, mic: Any) -> np.ndarray | None:
        """A short chunk is otherwise mostly Python, so C checks that float32 is in range."""
        if not (type(ref) is type(mic) is np.ndarray and ref.dtype is mic.dtype is _FLOAT32):
            return None
        if not (mic.size and ref.shape == mic.shape == (mic.size,)):
            return None
        out = np.empty(mic.size, _FLOAT32)
        return out if self._run(self._library.nkf_live_process_if_sane, ref, mic, out) else None

    def readings(self) -> tuple[DelayEstimate, Meters]:
        values = (ctypes.c_float * (ESTIMATE_SIZE + len(Meters._fields)))()
        self._library.nkf_live_readings(self._address, values)
        return DelayEstimate(*values[:ESTIMATE_SIZE]), Meters(*values[ESTIMATE_SIZE:])

    def _run(self, function: Any, ref: Any, mic: Any, out: np.ndarray, *more: Any) -> int:
        signals = ref.tobytes(), mic.tobytes(), ctypes.byref(ctypes.c_char.from_buffer(out.data))
        return self._scratch.call(function, self._tracker, self._address, *signals, len(out), *more)
