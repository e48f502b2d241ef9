"""Where a routine keeps its arguments in its one block of floats."""

from typing import NamedTuple


class Slot(NamedTuple):
    """Where one array lies. Its rows are `stride` apart."""

    offset: int
    rows: int
    length: int
    stride: int

    @property
    def end(self) -> int:
        return self.offset + self.rows * self.stride


class Routine(NamedTuple):
    """The state is updated in place. Slots are listed in the order of their tree's leaves."""

    source: str
    size: int
    """Floats of memory, scratch space included."""
    fixed: list[Slot]
    state: list[Slot]
    inputs: list[Slot]
    outputs: list[Slot]
