"""While the near end talks, its voice masks both leftover echo and background noise.

The suppressor can then be gentler, and the background need not be held up. With the near end's
activity v:

    u = min(threshold / v, 1)²        floor = u floor        gain = gain^(1 - (1 - u) lenience)

Training leaves this out, so that the networks cannot learn to undo it.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float

from nkf_jax.filters.averages import TINY, ratio, smooth
from nkf_jax.filters.bands import scene_means
from nkf_jax.filters.layout import Layout
from nkf_jax.filters.stages.chain import Observed, Stage, Suppression

_MEMORY = 0.9
_LEFTOVER = 0.01
"""Output under this share of the microphone's power is no sign of a voice."""

Power = Float[Array, "*bins"]


def near_end_activity(out: Power, noise: Power, mic: Power) -> Float[Array, "*bins"]:
    """The output over what noise and leftover echo explain."""
    return jnp.minimum(ratio(out, noise + _LEFTOVER * mic), 1 / _LEFTOVER)


def masking(
    layout: Layout,
    to_bands: Callable[[Array], Array],
    pace: float,
    threshold: float,
    lenience: float,
) -> Stage:
    def step(
        activity: Float[Array, " scenes"], given: Suppression, observed: Observed
    ) -> tuple[Float[Array, " scenes"], Suppression]:
        exposure = layout.to_bins((threshold / jnp.maximum(activity, threshold)) ** 2)
        gain = given.gain
        if lenience:
            gain = jnp.exp((1 - (1 - exposure) * lenience) * jnp.log(gain + TINY))

        out = given.gain**2 * observed.prior_error.power()
        each = near_end_activity(out, observed.noise_floor, observed.mic.power())
        pooled = to_bands(jnp.where(observed.mic_muted, 0.0, each)[None])
        activity = smooth(activity, scene_means(pooled, layout.scenes, 1)[0], _MEMORY**pace)
        return activity, Suppression(gain, given.floor * exposure)

    return Stage(lambda: jnp.zeros(layout.scenes), step)
