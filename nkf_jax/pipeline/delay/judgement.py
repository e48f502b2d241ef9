"""Whether the echo is there, and so whether the microphone is cancelled, held down or passed.

    searching  An echo may come, at a delay that is not known. A new sound is held down for the
               moment that it takes to tell whether it matches what was played. If not, it passes.
    locked     The echo has been found, and the model cancels it.
    doubtful   Another delay is about to be proven, and the microphone is held down until then.
    lost       No echo has come, as with a headset. The model is left to itself.

An echo is searched for again if it goes silent while the reference plays, or if it was plain to
hear and does not come back after a pause. That covers a muted loudspeaker, a muted microphone,
headphones, and a player whose delay has grown.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from nkf_jax.filters.averages import ratio, smooth
from nkf_jax.pipeline.delay.envelopes import Envelopes, stands_out
from nkf_jax.pipeline.delay.geometry import Geometry
from nkf_jax.runtime.controls import LOST_SECONDS

SEARCHING, LOCKED, DOUBTFUL, LOST = 0.0, 1.0, 2.0, 3.0

_LISTENING_BLOCKS = 3
"""It takes so many to tell a sound from an echo, and a silence from a pause."""
_UNMUTED_BLOCKS = 6
"""A microphone that is switched on misses an echo's onset, and the rest matches more slowly."""
_NEW_DELAY_SECONDS = 0.25
"""An echo that is later than this is not about to come at a new delay. It can only return at its
old one, which is told a block sooner."""
_MATCHES = 9.0
"""The prominence of the correlation's peak."""
_TONE_FLOOR, _TONAL = 0.01, 0.85
"""A tone has no peak. It matches if the reference's bins over this share of their highest hold so
much more of the microphone's power than of the spectrum."""
_STANDS_OUT, _FAR_LOUDER = 12.0, 200.0
"""In power: a sound over its floor, and a sound that must be another one."""
_RECENT_SECONDS = 0.8
"""For so long a voice still counts as talking, and an echo as heard."""
_MUTE_SECONDS = 15.0
"""For so long an echo that went silent is waited for."""
_PLAYING, _SILENT = 0.03, 0.003
"""Of the reference's level, and of the echo that it should cause."""
_FAINT, _PLAIN = 0.2, 0.6
"""Of the blocks in which the reference plays, the share in which such an echo is heard. If a
fainter one is not heard, that tells nothing."""
_MEMORY = 0.97
_OPENING_BLOCKS = 6
"""In these the reference has not shown its floor yet."""


class Evidence(NamedTuple):
    envelopes: Envelopes
    found: Bool[Array, ""]
    heard: Bool[Array, ""]
    doubts: Bool[Array, ""]
    matches: Bool[Array, ""]
    """Whether the microphone's sound is like something that was played, at any delay."""
    partition: Float[Array, ""]
    """The echo's delay, in blocks."""
    is_copied: Bool[Array, ""]
    """Whether the reference holds a copy of the microphone."""


class Judgement(NamedTuple):
    phase: Float[Array, ""]
    played: Float[Array, " partitions"]
    """The reference's power, newest first."""
    levels: Float[Array, " 2"]
    """Of the reference and of its echo, while that was heard."""
    heard_share: Float[Array, ""]
    since_heard: Float[Array, ""]
    missing_blocks: Float[Array, ""]
    waited_seconds: Float[Array, ""]
    loudest: Float[Array, ""]
    """Of the reference, while an echo was listened for. A far louder one gets another search."""
    voice_level: Float[Array, ""]
    voice_lingers: Float[Array, ""]
    passed_seconds: Float[Array, ""]
    learning_blocks: Float[Array, ""]


def init(geometry: Geometry) -> Judgement:
    zero = jnp.zeros(())
    return Judgement(zero, jnp.zeros(geometry.all_partitions), jnp.zeros(2), *[zero] * 9)


def matches(
    prominence: Float[Array, ""], ref_level: Float[Array, " bins"], mic: Float[Array, " bins"]
) -> Bool[Array, ""]:
    sounding = 1.0 * (ref_level > _TONE_FLOOR * ref_level.max())
    tonal = ratio(jnp.sum(sounding * mic), jnp.sum(mic)) - sounding.mean()
    return (prominence > _MATCHES) | (tonal > _TONAL)


def _may_echo(geometry: Geometry, sound: Envelopes) -> Bool[Array, ""]:
    """A steady or very faint reference is only the line's noise. At first that cannot be known."""
    loudest = sound.ref.powers.max(axis=1)
    ref, mic = loudest.sum(), sound.mic.powers.max(axis=1).sum()
    lively = stands_out(geometry, sound, sound.ref.powers, loudest, _STANDS_OUT)
    loud_and_new = (ref > mic) & (sound.frames <= geometry.partitions)
    return (ref > mic / _FAR_LOUDER) & (lively | loud_and_new | (sound.frames < _OPENING_BLOCKS))


def step(
    geometry: Geometry, old: Judgement, now: Evidence
) -> tuple[Judgement, Bool[Array, ""], Bool[Array, ""]]:
    """Also returns whether the microphone is held down, and whether it passes."""
    sound, seconds = now.envelopes, geometry.seconds
    ref, mic = sound.ref.powers[:, 0].sum(), sound.mic.powers[:, 0].sum()
    expected = _may_echo(geometry, sound) & ~(now.is_copied & ~now.found)

    played = jnp.concatenate([ref[None], old.played[:-1]])
    cause = jnp.sum(played * (np.arange(len(played), dtype=np.float32) == now.partition))
    loudness, echo_level = ratio(cause, old.levels[0]), old.levels[1]
    plays, is_silent = loudness > _PLAYING, mic < _SILENT * echo_level * loudness
    is_due = (old.heard_share > _PLAIN) & (old.since_heard > _RECENT_SECONDS)
    missing_blocks = (
        jnp.where(plays, (old.missing_blocks + 1) * (is_silent | is_due), old.missing_blocks)
        * ~now.heard
    )
    was_there = (old.phase == LOCKED) | (old.phase == DOUBTFUL)
    has_gone = (missing_blocks >= _LISTENING_BLOCKS) & (old.heard_share > _FAINT)
    starts = jnp.where(was_there, has_gone | ~now.found, ref > _FAR_LOUDER * old.loudest)
    waited = jnp.where(starts, 0.0, old.waited_seconds + seconds * expected)
    waits = (old.phase == SEARCHING) & (waited < jnp.where(now.found, _MUTE_SECONDS, LOST_SECONDS))
    phase = jnp.select(
        [now.doubts, now.heard, starts | waits, was_there],
        [DOUBTFUL, LOCKED, SEARCHING, LOCKED],
        LOST,
    )
    searches = (phase == SEARCHING) & expected

    # A voice is a sound that has lasted, and matches nothing that was played.
    earlier, *later = jnp.unstack(sound.mic.powers[:, :_LISTENING_BLOCKS], axis=1)[::-1]
    is_overdue = now.found & (waited > _NEW_DELAY_SECONDS)
    lasting = jnp.stack([jnp.where(is_overdue, jnp.inf, earlier), *later]).min(axis=0)
    speaks = stands_out(geometry, sound, sound.mic.powers, lasting, _STANDS_OUT)
    is_unmuted = (sound.mic.powers[:, :_UNMUTED_BLOCKS].sum(axis=0).min() == 0) & ~now.found
    speaks &= (is_due | ~was_there) & ~((now.matches | is_unmuted) & expected)
    lingers = jnp.where(speaks, _RECENT_SECONDS, old.voice_lingers - seconds) * ~now.heard
    level = jnp.where(old.voice_level > 0, lasting.sum(), mic)
    voice_level = jnp.maximum(old.voice_level, speaks * level) * (lingers > 0)
    is_voice = mic < _FAR_LOUDER * voice_level
    # In that time the model learns that there is no echo, and may be left to itself.
    passed = jnp.where(starts, 0.0, old.passed_seconds + seconds * (searches & speaks))
    # The model has learned that there is no echo, and needs a moment to learn it again.
    usual_wait = (now.partition + _LISTENING_BLOCKS) * seconds + _NEW_DELAY_SECONDS
    returns = (
        (old.phase == SEARCHING)
        & now.heard
        & ((echo_level > 0) | (old.waited_seconds > usual_wait))
    )
    moment = jnp.where(old.voice_lingers > 0, 1.0, _LISTENING_BLOCKS)
    learning_blocks = jnp.where(returns, moment, jnp.maximum(old.learning_blocks - 1, 0))

    new = Judgement(
        phase=phase,
        played=played,
        levels=jnp.where(
            now.heard, smooth(old.levels, jnp.stack([cause, mic]), _MEMORY), old.levels
        ),
        heard_share=jnp.where(
            plays, smooth(old.heard_share, 1.0 * now.heard, _MEMORY), old.heard_share
        ),
        since_heard=jnp.where(now.heard, 0.0, old.since_heard + seconds),
        missing_blocks=missing_blocks,
        waited_seconds=waited,
        loudest=jnp.where(phase == LOST, old.loudest, jnp.maximum(old.loudest, ref)),
        voice_level=voice_level,
        voice_lingers=jnp.maximum(lingers, 0.0),
        passed_seconds=passed,
        learning_blocks=learning_blocks,
    )
    holds = (phase == DOUBTFUL) | (learning_blocks > 0) | (searches & ~is_voice)
    # A voice can match for a moment by chance, so that only hands it to the model.
    return new, holds, searches & is_voice & ~now.matches & (passed < LOST_SECONDS)
