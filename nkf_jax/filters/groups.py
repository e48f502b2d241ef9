"""Groups of neighbouring bins, which share one network. They widen with frequency.

A *zone* is a stretch of groups of one size. Its bins are reordered to lie member by member, so that
a mean over each group is a sum of whole rows, and needs no shuffle.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from nkf_jax.filters.layout import Layout

Plan = Sequence[Sequence[int]]
"""For each zone, the frequency at which it ends and the bins in one of its groups."""


class Zone(NamedTuple):
    size: int
    count: int  # type: ignore[assignment]

    @property
    def bins(self) -> int:
        return self.size * self.count


def zones_of(plan: Plan, layout: Layout) -> list[Zone]:
    """Bins that fill no whole group of the last zone are left over."""
    zones, start = [], 0
    for hertz, size in plan:
        end = min(round(hertz * layout.window / layout.sample_rate), layout.window // 2)
        if (count := (end - start) // size) > 0:
            zones.append(Zone(size, count))
            start += size * count
    return zones


def members(zones: Sequence[Zone], chosen: Sequence[Any] | None = None) -> Int[np.ndarray, "..."]:
    """The numbers of the bins, in the groups' order: of all groups, or of each zone's `chosen`."""
    starts, parts = np.cumsum([0, *(zone.bins for zone in zones)]), []
    for number, (size, count) in enumerate(zones):
        firsts = starts[number] + size * (np.arange(count) if chosen is None else chosen[number])
        parts += [firsts + member for member in range(size)]
    return np.concatenate(parts, axis=-1).astype(np.int32)


class Groups(NamedTuple):
    """Groups, like bins, lie end to end over the scenes. With no zones, each bin is a group."""

    zones: Sequence[Zone]
    scenes: int = 1
    has_gaps: bool = False
    """Whether some of the spectrum's groups are left out."""

    def mean(self, tree: Any) -> Any:
        """From bins on the last axis to groups."""

        def of_zone(x: Any, start: int, zone: Zone) -> Any:
            rows = (x[..., start + n * zone.count :][..., : zone.count] for n in range(zone.size))
            return sum(rows) * (1 / zone.size)

        return self._by_zone(tree, [zone.bins for zone in self.zones], of_zone)

    def to_bins(self, tree: Any) -> Any:
        def of_zone(x: Any, start: int, zone: Zone) -> Any:
            copies = [x[..., start : start + zone.count]] * zone.size
            return x.__array_namespace__().concat(copies, axis=-1)

        return self._by_zone(tree, [zone.count for zone in self.zones], of_zone)

    def _by_zone(self, tree: Any, lengths: list[int], function: Any) -> Any:
        starts = np.cumsum([0, *lengths]).tolist()

        def one(x: Any) -> Any:
            by_scene = x.reshape(*x.shape[:-1], self.scenes, -1)
            parts = [function(by_scene, *pair) for pair in zip(starts, self.zones, strict=False)]
            return x.__array_namespace__().concat(parts, axis=-1).reshape(*x.shape[:-1], -1)

        return jax.tree.map(one, tree) if self.zones else tree
