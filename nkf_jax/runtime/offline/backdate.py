"""What a recording allows and a stream does not: acting on what is only found out later."""

import numpy as np
from jaxtyping import Float

from nkf_jax.files.samples import Signal
from nkf_jax.runtime.controls import DelayEstimate
from nkf_jax.runtime.offline.aligned_hops import Aligned, Estimates
from nkf_jax.runtime.offline.offset import block_powers
from nkf_jax.runtime.offline.reference import Rows
from nkf_jax.runtime.program import Sizes

_SOONEST, _LATEST = 4, 45
"""The blocks that the tracker takes to follow a jump."""
_DRIFT_BLOCKS = 200
"""And those that it takes to measure a drift."""
_SAME_DELAY = 0.03
"""Of a block."""
_REHEARSED_BLOCKS = 72


def _starts(estimates: DelayEstimate, found_before: bool) -> dict[int, int]:
    """For the block from which each new delay holds, the block in which it was found."""
    starts: dict[int, int] = {}
    for end in np.flatnonzero(estimates.moved * estimates.found).tolist():
        last_heard = int(np.flatnonzero(estimates.heard[: max(end - _SOONEST, 0)]).max(initial=-1))
        start = max(last_heard + 1, end - _LATEST, max(starts, default=-1) + 1)
        starts[start if found_before or starts else 0] = end
    return starts


def back_dated(estimates: Estimates, block: int, delay: float | None) -> Estimates:
    """Each estimate holds from when it became true, not from when the tracker could be sure.

    `delay` is the one in force before the first block, if one had been found.
    """
    given = DelayEstimate(*estimates.T)
    blocks = np.arange(len(estimates))
    rate = given.rate[np.minimum(blocks + _DRIFT_BLOCKS, len(blocks) - 1)]
    gained: Float[np.ndarray, " blocks"] = block * np.cumsum(rate, dtype=np.float64)
    # With no proof at all, the last guess is the best.
    delays, moved = gained + (given.delay[-1] if delay is None else delay), np.zeros(len(blocks))
    for start, end in _starts(given, delay is not None).items():
        wanted = given.delay[end] + gained - gained[end]
        differs = abs(wanted[start] - delays[start]) > _SAME_DELAY * block
        if differs or (delay is None and start == 0):
            delays[start:], moved[start] = wanted[start:], delay is not None or start > 0
    # A copy was there from the start, and an echo that looked like one at first never was.
    later = np.minimum(blocks + _LATEST, len(blocks) - 1)
    given = given._replace(copy_gain=given.copy_gain[later], copy_lag=given.copy_lag[later])
    # What passed just before the echo was heard again was that echo.
    soon_heard = np.convolve(given.heard, np.ones(2 * _SOONEST))[2 * _SOONEST - 1 :] > 0
    given = given._replace(passes=given.passes * given.found * ~soon_heard)
    return np.stack(
        given._replace(delay=delays, rate=rate, delay_uncertain=0 * moved, moved=moved), axis=1
    )


def _first_echo(first: Aligned, found_at: int, delay: int, block: int) -> Rows:
    """About two seconds, which end where the microphone is quietest."""
    start = max(found_at - 4 * _SOONEST * block - delay, 0) // block * block
    signals = first.signals[:, start : found_at + _REHEARSED_BLOCKS * block]
    powers = block_powers(signals[-1, : signals.shape[1] // block * block], block)
    half = len(powers) // 2
    return signals[:, : (half + int(powers[half:].argmin())) * block] if half else signals[:, :0]


def _background(mic: Signal, length: int, block: int) -> Signal:
    """Its quietest blocks, end to end."""
    blocks = mic[: len(mic) // block * block].reshape(-1, block)
    quietest = np.argsort(block_powers(blocks.ravel(), block))[: length // block]
    return np.resize(blocks[np.sort(quietest)], length)


def lead_in(first: Aligned, found_at: int, earlier_ref: Rows, sizes: Sizes) -> Aligned:
    """What the model is given before the recording begins.

    One that rehearses first learns from the opening echo. Then a pause fills the delay line.
    The microphone keeps its background in that, or the noise floor would fall for many seconds.
    """
    delay = int(DelayEstimate(*first.controls[0, : len(DelayEstimate._fields)]).delay)
    length = (delay // sizes.block + 2 * _SOONEST) * sizes.block
    pause = np.zeros((len(first.signals), length), np.float32)
    pause[: len(earlier_ref), length - delay :] = earlier_ref[:, earlier_ref.shape[1] - delay :]
    signals = pause if pause.any() else pause[:, :0]
    if sizes.rehearses:
        echo = _first_echo(first, found_at, delay, sizes.block)
        pause[-1] = _background(echo[-1], length, sizes.block)
        signals = np.hstack([echo, pause])
    controls = first.controls[:1].repeat(signals.shape[1] // sizes.hop, axis=0)
    return Aligned(signals, controls, first.offset, is_rehearsal=True)
