"""Groups of neighbouring bins, which share one network. They widen with frequency.

A *zone* is a stretch of groups of one size. Its bins are reordered to lie member by member, so that
a mean over each group is a sum of whole rows, and needs no shuffle.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Int

from nkf_jax.dsp.planes import Planes
from nkf_jax.filters.layout import Layout
from nkf_jax.filters.protocol import Filter, Frame, Output, Params, State

Plan = Sequence[Sequence[int]]
"""For each zone, the frequency at which it ends and the bins in one of its groups."""

_LOW_BIAS = 1.7
"""A sample of the groups is even in this root of frequency."""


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


def sampled_zones(zones: Sequence[Zone], bins: int) -> list[Zone]:
    """Fewer groups of each size, with so many bins in all. The first zone has single bins."""
    edges = np.cumsum([0, *(zone.bins for zone in zones)])
    if not 0 < bins < edges[-1]:
        return list(zones)
    shares = np.diff((edges / edges[-1]) ** (1 / _LOW_BIAS))
    counts = [
        min(round(bins * x / zone.size), zone.count) for x, zone in zip(shares, zones, strict=True)
    ]
    others = [Zone(zone.size, count) for zone, count in zip(zones[1:], counts[1:], strict=True)]
    left = bins - sum(zone.bins for zone in others)
    if left < 2:
        return [Zone(1, bins), *(Zone(zone.size, 0) for zone in others)]
    return [Zone(1, left), *others]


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
    scenes: int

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


def in_natural_order(filter_: Filter, order: Int[np.ndarray, " bins"]) -> Filter:
    """`filter_` takes the bins `order`, and the result takes them from low to high."""

    def reordered(tree: Any, places: np.ndarray) -> Any:
        return jax.tree.map(lambda x: x[..., places], tree)

    def grouped(frame: Frame[Planes]) -> Frame[Planes]:
        return frame._replace(ref=reordered(frame.ref, order), mic=reordered(frame.mic, order))

    def step(params: Params, state: State, frame: Frame[Planes]) -> tuple[State, Output[Planes]]:
        state, output = filter_.step(params, state, grouped(frame))
        return state, reordered(output, np.argsort(order))

    def survey(frame: Frame[Planes]) -> Array:
        assert filter_.survey
        return filter_.survey(grouped(frame))

    return filter_._replace(step=step, survey=survey if filter_.survey else None)
