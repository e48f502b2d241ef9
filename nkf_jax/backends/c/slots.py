"""Where a routine keeps its arguments in its block of floats."""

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
    slots: int
    scratch: int
    """Floats of each. Nothing in the scratch space lasts from one call to the next."""
    fixed: list[Slot]
    state: list[Slot]
    inputs: list[Slot]
    outputs: list[Slot]

    @property
    def size(self) -> int:
        return self.slots + self.scratch
