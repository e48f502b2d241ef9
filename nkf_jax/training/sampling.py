"""A step looks at only a sample of each scene's bins, and lays the scenes' samples end to end."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from nkf_jax.dsp.planes import Planes
from nkf_jax.filters.groups import Groups, Zone, members, zones_of
from nkf_jax.filters.layout import Layout
from nkf_jax.filters.learned_kalman.core import Heard, make_core
from nkf_jax.filters.learned_kalman.filter import grouped_bins
from nkf_jax.filters.learned_kalman.settings import resolve
from nkf_jax.filters.lookup import ModelConfig, make_filter, make_layout, own_settings, takes
from nkf_jax.filters.protocol import Filter, Frame
from nkf_jax.networks.layers import matmul

_LOW_BIAS = 1.7
"""A sample of the groups is even in this root of frequency."""


def sampled_zones(zones: Sequence[Zone], bins: int) -> list[Zone]:
    """Fewer groups of each size, with so many bins in all. The first zone has single bins."""
    edges = np.cumsum([0, *(zone.bins for zone in zones)])
    if not 0 < bins < edges[-1]:
        return list(zones)
    shares = np.diff((edges / edges[-1]) ** (1 / _LOW_BIAS))
    others = [
        Zone(zone.size, min(round(bins * share / zone.size), zone.count))
        for share, zone in zip(shares[1:], zones[1:], strict=True)
    ]
    left = bins - sum(zone.bins for zone in others)
    if left < 2:
        return [Zone(1, bins), *(Zone(zone.size, 0) for zone in others)]
    return [Zone(1, left), *others]


def sample_bins(
    rng: np.random.Generator, scenes: int, count: int, model: ModelConfig, low_bias: float
) -> Int[np.ndarray, "scenes bins"]:
    """One bin from each of `count` strata, which are narrower in the bass. 0 gives all bins.

    Where bins share a network, it takes whole groups.
    """

    def strata(count: int, total: int, bias: float) -> np.ndarray:
        positions = (np.arange(count) + rng.random((scenes, count))) / max(count, 1)
        return np.minimum(total * positions**bias, total - 1).astype(np.int32)

    layout, is_learned = make_layout(model), model["filter"] == "learned_kalman"
    if is_learned and (zones := zones_of(resolve(**own_settings(model)).groups, layout)):
        if (sample := sampled_zones(zones, count)) == zones:
            return np.tile(members(zones), (scenes, 1))
        each = zip(sample, zones, [low_bias] + [1.0] * len(zones), strict=False)
        return members(zones, [strata(some.count, zone.count, bias) for some, zone, bias in each])
    if count == 0 or layout.bins == 0 or takes(model).whole:
        return np.tile(np.arange(layout.bins, dtype=np.int32), (scenes, 1))
    return strata(count, layout.bins, low_bias)


def picked(spectra: Planes, bins: Int[Array, "scenes bins"]) -> Planes:
    """From (scenes, *channels, frames, bins) to (frames, *channels, all sampled bins)."""
    take = jax.vmap(lambda x, own: x.take(own, -1, mode="clip"))
    return spectra.map(lambda part: jax.lax.collapse(take(part, bins).swapaxes(0, -2), -2))


def on_sample(
    model: ModelConfig, whole: Layout, frames: Frame[Planes], bins: Int[Array, "scenes bins"]
) -> tuple[Filter, Frame | Heard]:
    """From each scene's whole spectra to a filter for the sample, and that filter's inputs."""
    frequencies = jnp.asarray(whole.frequencies)[bins.ravel()]
    layout = whole._replace(frequencies=frequencies, scenes=len(bins))
    sample = Frame(picked(frames.ref, bins), picked(frames.mic, bins), frames.cues)
    if model["filter"] != "learned_kalman":
        return make_filter(model, layout), sample
    settings = resolve(**own_settings(model))
    zones, grouped = zones_of(settings.groups, whole), grouped_bins(settings, whole)
    groups = Groups(sampled_zones(zones, bins.shape[1]), len(bins), has_gaps=bool(zones))
    # Its context hears the loudness of every bin, sampled or not.
    ordered = whole._replace(frequencies=whole.frequencies[grouped])
    pool = make_core(settings, ordered, Groups(zones))[1]
    pooling = pool(jnp.eye(whole.bins)[:, grouped])
    ref = frames.ref.power().reshape(len(bins), -1, *frames.mic.re.shape[1:]).sum(axis=1)
    powers = jnp.stack([matmul(x, pooling).swapaxes(0, 1) for x in (ref, frames.mic.power())], 1)
    return make_core(settings, layout, groups)[0], Heard(*sample, jax.lax.collapse(powers, -2))
