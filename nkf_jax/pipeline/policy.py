"""Whether a filter runs and the microphone passes, and a model's section `pipeline`."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from nkf_jax.errors import InputError
from nkf_jax.filters.lookup import ModelConfig, takes
from nkf_jax.filters.protocol import Cues
from nkf_jax.filters.registry import with_settings
from nkf_jax.runtime.controls import DelayEstimate

_SILENT, _FADING = 1e-6, 0.8
"""Of the reference's loudest power so far, and what is left of that after a second."""
_COMING = 0.5
"""The lead of a reference that is about to become 20 dB louder."""


class Policy(NamedTuple):
    offset_removed: bool = True
    """Whether a constant in the microphone is kept from the filter."""
    rest_after_seconds: float = 1.0
    """Of silence in the reference, after which the filter is not run. 0 is never."""


def policy_of(config: ModelConfig) -> Policy:
    """Unless its config says otherwise, a filter that heeds no cues runs just as published."""
    usual = Policy() if takes(config).cues else Policy(False, 0.0)
    if not isinstance(given := config.get("pipeline", {}), dict):
        raise InputError(f"model.pipeline must be a section, not {given!r:.40}")
    return with_settings("model.pipeline", Policy, **usual._asdict() | given)


class Verdict(NamedTuple):
    rests: Bool[Array, ""]
    """The reference has been silent for so long that there is nothing to cancel or to learn."""
    passes: Bool[Array, ""]
    """The tracker hears a voice and no echo, so the filter only learns."""

    @staticmethod
    def cancel() -> "Verdict":
        return Verdict(*[jnp.zeros((), bool)] * 2)


class Silence(NamedTuple):
    loudest: Float[Array, ""]
    seconds: Float[Array, ""]


def decide(
    policy: Policy,
    old: Silence,
    estimate: DelayEstimate,
    ref_power: Float[Array, ""],
    cues: Cues,
    seconds: float,
) -> tuple[Silence, Verdict]:
    """Sound that is about to be played, or whose echo may yet come, is no silence."""
    loudest = jnp.maximum(ref_power, old.loudest * _FADING**seconds)
    silent = (ref_power <= _SILENT * loudest) & (cues.lead < _COMING) & (cues.delay_uncertain == 0)
    new = Silence(loudest, jnp.where(silent, old.seconds + seconds, 0.0))
    rests = (new.seconds > policy.rest_after_seconds) & (policy.rest_after_seconds > 0)
    return new, Verdict(rests, estimate.passes > 0)
