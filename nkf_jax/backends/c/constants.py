"""Numbers as C source."""

from collections.abc import Iterable

import numpy as np

from nkf_jax.backends.c.ir import WIDEST, Node, padded


def c_float(value: float) -> str:
    if not np.isfinite(value):
        return {"nan": "NAN", "inf": "INFINITY", "-inf": "-INFINITY"}[str(value)]
    return f"{np.float32(value)!s}f" if value else "0"


def c_array(declaration: str, items: Iterable[object]) -> str:
    words = [f"{item}," for item in items] or ["0"]
    rows = (" ".join(words[at : at + 8]) for at in range(0, len(words), 8))
    return "\n    ".join([f"{declaration}[] = {{", *rows]) + "\n};\n"


class Tables:
    """The constants and the lists of offsets that all of one file's routines share."""

    def __init__(self) -> None:
        self._constants: dict[bytes, int] = {}
        self._floats: list[float] = []
        self._lists: dict[tuple[int, ...], int] = {}
        self._integers: list[int] = []

    def constant(self, node: Node) -> int:
        values = np.atleast_1d(np.asarray(node.detail, np.float32))
        if values.tobytes() not in self._constants:
            self._constants[values.tobytes()] = len(self._floats)
            self._floats += [*values.tolist(), *[0.0] * (padded(len(values)) - len(values))]
        return self._constants[values.tobytes()]

    def integers(self, values: Iterable[int]) -> str:
        values = tuple(values)
        if values not in self._lists:
            self._lists[values] = len(self._integers)
            self._integers += values
        return f"lists + {self._lists[values]}"

    def source(self) -> str:
        # A vector that starts at the last constant must still be within the array.
        floats = map(c_float, self._floats + [0.0] * WIDEST)
        return c_array("static const ALIGNED float constants", floats) + c_array(
            "static const int lists", self._integers
        )
