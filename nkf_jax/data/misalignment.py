"""What a filter is given in a live call: a reference that the aligner has yet to get right.

The echo stays as it is. The reference is shifted by the aligner's error at each moment.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from ml_collections import ConfigDict

from nkf_jax.data.scenes import Scene
from nkf_jax.data.sources import SCENE_RATE
from nkf_jax.filters.protocol import Cues
from nkf_jax.pipeline.cues import LEAD_SECONDS, lead_cue


class _Timeline(NamedTuple):
    """One value for each hop."""

    error: Float[np.ndarray, " hops"]
    """Seconds by which the reference comes too soon."""
    applied: Float[np.ndarray, " hops"]
    """Seconds by which the aligner delays it."""
    delay_uncertain: Float[np.ndarray, " hops"]
    moved: Float[np.ndarray, " hops"]


def _hop_powers(signal: Float[np.ndarray, "*channels samples"], hop: int) -> np.ndarray:
    hops = signal.shape[-1] // hop
    return np.square(signal[..., : hops * hop]).reshape(-1, hops, hop).sum(axis=(0, 2))


def _onset(power: Float[np.ndarray, " hops"], after: int) -> int:
    return after + int(np.argmax(power[after:] > 0.02 * power.mean()))


def _first_estimate(
    rng: np.random.Generator, line: _Timeline, scene: Scene, hop: int, config: ConfigDict
) -> None:
    """From no delay, through guesses, to the right one. Caution can run out before that."""
    rate, delay = SCENE_RATE / hop, line.applied[0]
    begins = _onset(_hop_powers(scene.ref, hop), 0)
    late = rng.random() < config.late_verdict
    estimate = begins + int(rate * (rng.uniform(0.5, 2.5) if late else rng.uniform(0.05, 0.35)))
    lifts = begins + int(rate * rng.uniform(0.35, 0.6))
    estimate = estimate if scene.echo.any() else max(estimate, lifts)
    line.error[:estimate], line.applied[:estimate] = delay, 0.0
    for at in np.sort(rng.integers(begins, min(estimate, lifts) + 1, rng.integers(4))):
        guess = rng.choice([delay, delay + rng.normal(0, 0.015), rng.uniform(0, delay)])
        line.error[at:estimate], line.applied[at:estimate] = delay - guess, max(guess, 0)
        line.moved[at : min(at + 1, estimate)] = 1
    line.delay_uncertain[max(begins - int(rate * delay), 0) : min(estimate, lifts)] = 1
    line.moved[estimate : estimate + 1] = scene.echo.any()


def _jump(
    rng: np.random.Generator, line: _Timeline, scene: Scene, hop: int, config: ConfigDict
) -> None:
    """The delay changes, most often in the longest silence, as a player's does between replies."""
    rate, power = SCENE_RATE / hop, _hop_powers(scene.ref, hop)
    at = int(rng.integers(len(power) // 5, len(power)))
    if rng.random() < 0.7:
        recent = np.convolve(power, np.ones(int(0.4 * rate)))[: len(power)]
        at = len(power) // 5 + int(np.argmin(recent[len(power) // 5 :]))
    change = max(rng.choice([-1, 1]) * np.exp(rng.uniform(-5, -1.4)), -line.applied[-1])
    begins = _onset(power, at)
    late = rng.random() < config.late_verdict
    estimate = begins + int(rate * (rng.uniform(0.4, 2.0) if late else rng.uniform(0.1, 0.4)))
    line.error[at:estimate] = change
    line.error[estimate:] = rng.normal(0, 0.0007) * rng.integers(2)
    line.applied[estimate:] += change
    line.delay_uncertain[
        estimate - int(rate * rng.uniform(0, 0.15)) * rng.integers(2) : estimate
    ] = 1
    line.moved[estimate : estimate + 1] = 1


def _wrong_delay(rng: np.random.Generator, line: _Timeline, hop: int) -> None:
    """For a while, or throughout, as when the echo comes before its reference."""
    error = rng.uniform(-0.1, 0.2)
    if rng.random() < 0.5:
        line.error[:], line.applied[:] = error, line.applied[0] * (error > 0)
        return
    at = rng.integers(len(line.error))
    end = at + int(SCENE_RATE / hop * rng.uniform(0.2, 1.5))
    line.error[at:end] = error
    line.moved[at], line.moved[end : end + 1] = 1, 1


def _brought_forward(
    ref: Float[np.ndarray, "*channels samples"], seconds: Float[np.ndarray, " hops"], hop: int
) -> Float[np.ndarray, "*channels samples"]:
    samples = ref.shape[-1]
    shifts = np.repeat(np.round(np.r_[seconds, seconds[-1]] * SCENE_RATE).astype(int), hop)
    index = np.arange(samples) + shifts[:samples]
    return np.where((index >= 0) & (index < samples), ref.take(index, -1, mode="clip"), 0)


def as_heard_live(
    rng: np.random.Generator, scene: Scene, hop: int, config: ConfigDict
) -> tuple[Scene, Cues]:
    """The cues have one value for each hop. Outside `config.share`, the delay is fixed."""
    line = _Timeline(*np.zeros((4, len(scene.echo) // hop), np.float32))
    lead = np.zeros_like(line.error)
    if config.share and rng.random() < config.share:
        line.applied[:] = np.exp(rng.uniform(np.log(0.01), np.log(0.6)))
        if rng.random() < config.first_verdict:
            _first_estimate(rng, line, scene, hop, config)
        if rng.random() < config.jump and scene.echo.any():
            _jump(rng, line, scene, hop, config)
        elif rng.random() < config.wrong_delay:
            _wrong_delay(rng, line, hop)
        early = _brought_forward(
            scene.ref, line.error + np.minimum(line.applied, LEAD_SECONDS), hop
        )
        scene = scene._replace(ref=_brought_forward(scene.ref, line.error, hop))
        lead = lead_cue(_hop_powers(early, hop), _hop_powers(scene.ref, hop))
    return scene, Cues(lead, line.delay_uncertain, line.moved)  # type: ignore[arg-type]
