"""What there is to tell the user of one microphone."""

import collections
from collections.abc import Iterable

from nkf_jax.runtime.controls import DelayEstimate


class Findings:
    def __init__(self) -> None:
        self.delays_ms: collections.deque[float] = collections.deque(maxlen=8)
        self.drift, self.own_voice = 0.0, False

    def note(self, latest: DelayEstimate, new_delays_ms: Iterable[float]) -> None:
        self.drift = float(latest.rate)
        self.own_voice |= bool(latest.copy_gain > 0)
        self.delays_ms.extend(new_delays_ms)
        if self.own_voice and 0.0 in self.delays_ms:
            # Until a mix is known for what it is, it looks like an echo with no delay.
            self.delays_ms.remove(0.0)
