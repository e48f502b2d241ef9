"""The learned filter's settings.

Counts of frames, and rates for each frame, are given for a hop of 16 ms.
"""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from nkf_jax.errors import InputError
from nkf_jax.filters.layout import Layout
from nkf_jax.filters.levels import PACE_SECONDS
from nkf_jax.filters.registry import with_settings


class Settings(NamedTuple):
    """The defaults are those of `default`, as it is trained."""

    taps: int = 5
    """The reference's latest frames, with a full covariance."""
    tail_taps: int = 4
    tail_spacing: int = 2
    """Later frames, so many apart, with a diagonal covariance."""
    ref_channels: int = 2
    """The most loudspeakers that are cancelled as separate paths."""
    highest_hertz: float = 20000.0
    """Bins above it are not filtered, and take the gain of those below. 0 is no limit."""
    scales_memories: bool = True
    """Whether averages last as many seconds at any hop, and not as many frames."""
    groups: Sequence = ((1000, 1), (2000, 2), (4000, 8), (8000, 16))
    """Pairs of a frequency and a size: up to there, so many neighbouring bins share a network.
    With none, every bin has its own. Above the last, a plain filter takes over."""
    treble_taps: int = 4
    """Those of that plain filter."""

    width: int = 16
    hidden: int = 16
    """The input layer and the GRU in each bin."""
    head: int = 12
    """The values of context for each bin, and the width of its suppressor."""
    context: str = "bands"
    """`bands` hears the bins' features and the aligner. `feedback` hears the bins' own GRUs."""
    bands: int = 24
    band_hidden: int = 32
    spectrum_hidden: int = 64
    """The GRUs of the context. `feedback` has only the first."""

    statistics: Mapping | None = None
    suppressor: Mapping | None = None
    """The `name` of a network that a user has registered, and its settings."""

    pause_frames: float = 512.0
    """A bin is held once its reference has been quiet for so long. Training has no longer pause,
    so the state would then drift where none has been."""
    pause_depth: float = 1e-3
    """The share of its level under which the reference is quiet."""
    loudest_prediction: float = 20.0
    """Of the microphone's recent power and level. A path that predicts more is scaled down."""
    floor_rise: float = 1.012
    """Of the noise floor in each frame: 3 dB a second."""

    cautious_gain: float = 0.003
    """The least gain while the delay is uncertain. 1 turns caution off."""
    gated_frames: float = 12.0
    """Of sound, after which caution trusts the noise floor of a microphone that opened late."""
    keeps_background: bool = True
    """Whether the output is held up to the background noise."""
    settling_frames: float = 30.0
    """Of sound, before anything that passes counts as background."""
    floor_lift: float = 1.3
    """The floor over the background, in power. A noise that is clipped at its mean loses 2 dB."""
    masking_threshold: float = 0.0
    """The near end's activity from which its voice masks. 0 turns masking off."""
    lenience: float = 0.0
    """The share of the suppression, in decibels, that a masking voice is spared."""
    contrast_db: float = 0.0
    """The first so many decibels of suppression count twice. 0 turns contrast off."""
    mute_depth: float = 0.0
    """A microphone under this share of both its level and the predicted echo is muted. 0 is never,
    and leaves that to the networks and the tracker."""
    mute_release: float = 10.0
    """The rise in power that ends a mute."""

    def pace(self, layout: Layout) -> float:
        """The hop, in those for which memories are given."""
        return layout.hop_seconds / PACE_SECONDS if self.scales_memories else 1.0


_RANGES = {
    "ref_channels": (1, 2), "lenience": (0, 1), "cautious_gain": (0, 1), "pause_depth": (0, 1),
    "mute_depth": (0, 1), "floor_rise": (1, 2), "treble_taps": (1, 64),
}  # fmt: skip


def _is_plan(groups: Any) -> bool:
    if not isinstance(groups, list | tuple) or len(groups) > 8:
        return False
    if not all(isinstance(x, list | tuple) and [*map(type, x)] == [int, int] for x in groups):
        return False
    edges, sizes = ([pair[n] for pair in groups] for n in (0, 1))
    rises = all(low < high for low, high in itertools.pairwise([0, *edges]))
    return rises and all(1 <= size <= 32 for size in sizes) and sizes[:1] in ([], [1])


def resolve(**given: Any) -> Settings:
    settings = with_settings("learned_kalman", Settings, **given)
    for name, value in settings._asdict().items():
        low, high = _RANGES.get(name, (0, float("inf")))
        if isinstance(value, int | float) and not low <= value <= high:
            raise InputError(f"{name} must be from {low} to {high}, not {value}")
    if settings.context not in ("bands", "feedback"):
        raise InputError(f"context must be bands or feedback, not {settings.context!r:.40}")
    if 0 < settings.highest_hertz < 1000:
        raise InputError(f"highest_hertz must be 0, or 1000 or more, not {settings.highest_hertz}")
    if not _is_plan(settings.groups):
        raise InputError(
            "groups must be up to 8 pairs of a rising frequency and a size from 1 to 32, "
            f"the first of size 1, not {settings.groups!r:.60}"
        )
    return settings
