"""Memory for native code."""

import ctypes
import functools
from typing import Any

import numpy as np
from jaxtyping import Float

_ALIGNMENT = 16
"""Floats."""


def aligned_floats(count: int) -> Float[np.ndarray, " count"]:
    space = np.empty(count + _ALIGNMENT, np.float32)
    return space[-space.ctypes.data // space.itemsize % _ALIGNMENT :][:count]


class Scratch:
    """Lends scratch space for one call. Streams that take turns get the same, still in cache."""

    def __init__(self, floats: int) -> None:
        self._floats, self._spare = floats, list[ctypes.c_void_p]()

    def call(self, function: Any, *arguments: Any) -> int:
        """The space is the function's first argument."""
        try:
            space = self._spare.pop()
        except IndexError:
            space = aligned_floats(self._floats).ctypes.data_as(ctypes.c_void_p)
        result = function(space, *arguments)
        self._spare.append(space)
        return result


shared_scratch = functools.cache(Scratch)
