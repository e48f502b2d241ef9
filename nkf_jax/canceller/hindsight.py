"""What a recording allows and a stream does not: acting on what is only found out later."""

import numpy as np
from jaxtyping import Float

from nkf_jax.backends.program import Sizes
from nkf_jax.canceller.alignment import Aligned, Rows, Verdicts
from nkf_jax.pipeline.verdict import Verdict

_SOONEST, _LATEST = 4, 45
"""The blocks that the tracker takes to follow a jump."""
_DRIFT_BLOCKS = 200
"""And those that it takes to measure a drift."""
_SAME_DELAY = 0.03
"""Of a block."""
_REHEARSED_BLOCKS = 64


def _starts(verdicts: Verdict, found_before: bool) -> dict[int, int]:
    """For the block from which each new delay holds, the block in which it was found."""
    starts: dict[int, int] = {}
    for end in np.flatnonzero(verdicts.moved * verdicts.found).tolist():
        last_heard = int(np.flatnonzero(verdicts.heard[: max(end - _SOONEST, 0)]).max(initial=-1))
        start = max(last_heard + 1, end - _LATEST, max(starts, default=-1) + 1)
        starts[start if found_before or starts else 0] = end
    return starts


def back_dated(verdicts: Verdicts, block: int, delay: float | None) -> Verdicts:
    """Each verdict holds from when it became true, not from when the tracker could be sure.

    `delay` is the one in force before the first block, if one had been found.
    """
    given = Verdict(*verdicts.T)
    blocks = np.arange(len(verdicts))
    rate = given.rate[np.minimum(blocks + _DRIFT_BLOCKS, len(blocks) - 1)]
    gained: Float[np.ndarray, " blocks"] = block * np.cumsum(rate, dtype=np.float64)
    # With no proof at all, the last guess is the best.
    delays, moved = gained + (given.delay[-1] if delay is None else delay), np.zeros(len(blocks))
    for start, end in _starts(given, delay is not None).items():
        wanted = given.delay[end] + gained - gained[end]
        if (delay is None and start == 0) or abs(
            wanted[start] - delays[start]
        ) > _SAME_DELAY * block:
            delays[start:], moved[start] = wanted[start:], delay is not None or start > 0
    return np.stack(given._replace(delay=delays, rate=rate, caution=0 * moved, moved=moved), axis=1)


def rehearsal(first: Aligned, found_at: int, earlier_ref: Rows, sizes: Sizes) -> Aligned:
    """The first two seconds of echo, for the model to learn from before the recording begins.

    A silence then parts them from the beginning, and fills the delay line for it.
    """
    delay = int(Verdict(*first.controls[0, : len(Verdict._fields)]).delay)
    start = max(found_at - 4 * _SOONEST * sizes.block - delay, 0) // sizes.block * sizes.block
    signals = first.signals[:, start : found_at + _REHEARSED_BLOCKS * sizes.block]
    silence = np.zeros(
        (len(signals), (delay // sizes.block + 2 * _SOONEST) * sizes.block), np.float32
    )
    silence[: len(earlier_ref), silence.shape[1] - delay :] = earlier_ref[
        :, earlier_ref.shape[1] - delay :
    ]
    signals = np.hstack([signals, silence])
    return Aligned(
        signals, first.controls[:1].repeat(signals.shape[1] // sizes.hop, axis=0), signals.shape[1]
    )
