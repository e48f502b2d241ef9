"""What the signals' loudness in a few bands says: when sound begins, and whether it is steady.

A tone has no single correlation peak, and a badly distorted echo has none at all. Their onsets
still give the delay, to within a block.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from nkf_jax.filters.averages import TINY
from nkf_jax.networks.layers import matmul
from nkf_jax.pipeline.delay.geometry import Geometry, first_where

BANDS = 10
_ONSET_MEMORY = 0.97
"""For each full onset in the reference."""


class Envelope(NamedTuple):
    powers: Float[Array, "bands partitions"]
    """Newest first."""
    onset_energy: Float[Array, ""]


class Envelopes(NamedTuple):
    ref: Envelope
    mic: Envelope
    ref_onsets: Float[Array, "bands partitions"]
    coincidences: Float[Array, " partitions"]
    frames: Float[Array, ""]
    """Heard so far, up to a few more than the history holds."""


def init(geometry: Geometry) -> Envelopes:
    history, zero = jnp.zeros((BANDS, geometry.partitions)), jnp.zeros(())
    silent = Envelope(history, zero)
    return Envelopes(silent, silent, history, jnp.zeros(geometry.partitions), zero)


def _bands(geometry: Geometry) -> Float[np.ndarray, "bins bands"]:
    pitch = np.log1p(np.arange(geometry.bins) / (0.25 * geometry.bins))
    bands = np.eye(BANDS, dtype=np.float32)[(BANDS * pitch / pitch[-1] * 0.9999).astype(int)]
    # The lowest bins hold mains hum and rumble.
    return bands * (np.arange(geometry.bins) > 0.024 * geometry.bins)[:, None]


def _remember(history: Float[Array, "bands partitions"], newest: Float[Array, " bands"]) -> Array:
    return jnp.concatenate([newest[:, None], history[:, :-1]], axis=1)


def _onset(old: Envelope, powers: Float[Array, " bands"]) -> Float[Array, " bands"]:
    """From 0 to 1, for a rise of 5 to 20 dB."""
    before = old.powers[:, 1:4].max(axis=1) + 1e-3 * powers.max() + TINY
    return jnp.clip(0.29 * jnp.log(powers / before + TINY) - 0.33, 0, 1)


def step(geometry: Geometry, state: Envelopes, powers: Float[Array, "2 bins"]) -> Envelopes:
    ref, mic = jnp.unstack(matmul(powers, _bands(geometry)))
    ref_onset, mic_onset = _onset(state.ref, ref), _onset(state.mic, mic)
    ref_onsets = _remember(state.ref_onsets, ref_onset)
    memory = 1 - (1 - _ONSET_MEMORY) * ref_onset.max()
    # An onset that no sound of the reference's could have caused is no evidence either way.
    answerable = mic_onset * ref_onsets.max(axis=1)
    return Envelopes(
        ref=Envelope(
            _remember(state.ref.powers, ref),
            memory * state.ref.onset_energy + jnp.sum(ref_onset**2),
        ),
        mic=Envelope(
            _remember(state.mic.powers, mic),
            memory * state.mic.onset_energy + jnp.sum(answerable**2),
        ),
        ref_onsets=ref_onsets,
        coincidences=memory * state.coincidences + jnp.sum(ref_onsets * mic_onset[:, None], axis=0),
        frames=jnp.minimum(state.frames + 1, 2 * geometry.partitions),
    )


def onset_delay(geometry: Geometry, state: Envelopes) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The partition in which the onsets coincide best, and their correlation there."""
    best = state.coincidences.max()
    numbers = np.arange(geometry.partitions, dtype=np.float32)
    scale = jnp.sqrt(state.ref.onset_energy * state.mic.onset_energy) + 0.1
    return first_where(state.coincidences >= best, numbers), best / scale


def stands_out(
    geometry: Geometry,
    state: Envelopes,
    history: Float[Array, "bands partitions"],
    powers: Float[Array, " bands"],
    ratio: float,
) -> Bool[Array, ""]:
    """Whether some band of `powers` that matters is `ratio` times its least in `history`."""
    # The first frame is half silence.
    whole = np.arange(geometry.partitions, dtype=np.float32) < state.frames - 1
    least = jnp.where(whole[None], history, jnp.inf).min(axis=1)
    return jnp.any(powers > ratio * least + 0.003 * powers.max())
