"""What the pipeline does for a filter: a model's section `pipeline`."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from nkf_jax.errors import InputError
from nkf_jax.filters.lookup import ModelConfig, takes
from nkf_jax.filters.protocol import Cues
from nkf_jax.filters.registry import with_settings

_SILENT = 1e-6
"""Of the reference's loudest power so far, which fades by 1 dB a second."""


class Policy(NamedTuple):
    offset_removed: bool = True
    """Whether a constant in the microphone is kept from the filter."""
    rest_after_seconds: float = 1.0
    """Of silence in the reference, after which the filter is not run. 0 is never."""
    notices_loudspeaker_mute: bool = True
    """Whether the microphone passes once a tracked echo has gone: see `loudspeaker_mute`."""


def policy_of(config: ModelConfig) -> Policy:
    """Unless its config says otherwise, a filter that heeds no cues runs just as published."""
    usual = Policy() if takes(config).cues else Policy(False, 0.0, False)
    if not isinstance(given := config.get("pipeline", {}), dict):
        raise InputError(f"model.pipeline must be a section, not {given!r:.40}")
    return with_settings("model.pipeline", Policy, **usual._asdict() | given)


class Verdict(NamedTuple):
    rests: Bool[Array, ""]
    """The reference has been silent for so long that there is no echo to cancel."""
    passes: Bool[Array, ""]
    """The loudspeaker is muted, so the filter only learns."""

    @staticmethod
    def cancel() -> "Verdict":
        return Verdict(*[jnp.zeros((), bool)] * 2)


class Silence(NamedTuple):
    loudest: Float[Array, ""]
    seconds: Float[Array, ""]


def follow_silence(old: Silence, power: Float[Array, ""], cues: Cues, seconds: float) -> Silence:
    """Sound that is about to be played, or whose echo may yet come, is no silence."""
    loudest = jnp.maximum(power, old.loudest * 0.8**seconds)
    silent = (power <= _SILENT * loudest) & (cues.lead < 0.5) & (cues.delay_uncertain == 0)
    return Silence(loudest, jnp.where(silent, jnp.minimum(old.seconds + seconds, 1e3), 0.0))
