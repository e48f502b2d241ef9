"""Where the rows of a tile lie, between one pass of a loop and the next."""

from typing import NamedTuple

from nkf_jax.backends.c.ir import WIDEST, Node
from nkf_jax.backends.c.operations import ON_TILES, Op

_SHORTEST_RUN = 4


class Kept:
    """Hands out runs of a tile's rows, each until a given pass."""

    def __init__(self) -> None:
        self.busy_until: list[int] = []

    def take(self, untils: list[int], now: int) -> int:
        free = "".join("." if end < now else "#" for end in self.busy_until) + "." * len(untils)
        first = free.index("." * len(untils))
        self.busy_until[first : first + len(untils)] = untils
        return first * WIDEST


class Run(NamedTuple):
    """Evenly spaced rows, which a product reads where they lie."""

    base: str
    first: int
    stride: int = WIDEST
    rows: int = 1

    def followed_by(self, row: "Run") -> "Run | None":
        stride = row.first - self.first if self.rows == 1 else self.stride
        fits = (row.base, row.first) == (self.base, self.first + stride * self.rows)
        return self._replace(stride=stride, rows=self.rows + 1) if fits else None


def runs_of(rows: list[Run | None]) -> list[Run | None]:
    """With None for each row that is in no run worth reading in place."""
    runs: list[Run | None] = []
    at = 0
    while at < len(rows):
        run = rows[at]
        for row in rows[at + 1 :]:
            if not (run and row and (longer := run.followed_by(row))):
                break
            run = longer
        runs.append(run if run and run.rows >= _SHORTEST_RUN else None)
        at += runs[-1].rows if runs[-1] else 1
    return runs


def vector_of(node: Node) -> tuple[Node, ...]:
    return node.inputs[node.op is Op.MATVEC :]


def bundles_of(order: list[Node]) -> dict[Node, list[Node]]:
    """Values that are kept side by side from the start, since a product will read them so."""
    loose, bundles = {x for x in order if x.op is not Op.PICK}, dict[Node, list[Node]]()
    for node in (x for x in order if x.op in ON_TILES):
        bundle = [x for x in dict.fromkeys(vector_of(node)) if x in loose and x not in bundles]
        bundles |= dict.fromkeys(bundle, bundle)
    return bundles
