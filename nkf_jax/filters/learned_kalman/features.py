"""What the network sees of one bin: ratios and correlations, free of level and phase."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from nkf_jax.dsp.planes import Planes
from nkf_jax.filters.averages import ratio
from nkf_jax.filters.learned_kalman.belief import Belief, Prediction, Taps
from nkf_jax.filters.learned_kalman.noise_floor import NoiseFloor
from nkf_jax.filters.learned_kalman.powers import Powers, Synchrony

Feature = Float[Array, "*bins"]


class FeedbackStats(NamedTuple):
    """Measures of the frames already filtered."""

    out_recent: Float[Array, ""]
    echo_variance: Float[Array, ""]
    path_trend: Planes
    noise_floor: NoiseFloor


class Measures(NamedTuple):
    """Of one bin. Up to `ref_recent` they are powers over their level, and then correlations."""

    newest_tap: Feature
    second_tap: Feature
    last_tap: Feature
    ref_lingering: Feature
    mic: Feature
    echo: Feature
    error: Feature
    tail_echo: Feature
    out_recent: Feature
    noise_floor: Feature
    echo_variance: Feature
    path: Feature
    ref_recent: Feature
    error_in_phase: Feature
    error_in_quadrature: Feature
    error_along_trend: Feature


class Features(NamedTuple):
    """The network's inputs for a group of bins."""

    logs: Measures
    """The group's mean measures, with the powers as logs."""
    bin_synchrony: Feature
    spectrum_synchrony: Feature
    mean_error: Feature

    def stacked(self) -> Float[Array, "features *groups"]:
        return jnp.stack(jax.tree.leaves(self))


COUNT, OUTPUT_COUNT = len(Measures._fields) + 3, 3
_POWERS = Measures._fields.index("ref_recent") + 1


def log_feature(power: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """From -70 to +40 dB, to about -3 to 3."""
    return 0.25 * jnp.log(jnp.minimum(power, 1e4) + 1e-7) + 0.7


def _correlation(a: Planes, b: Planes) -> Planes:
    return (a * b.conj()).scale(lax.rsqrt(a.power() * b.power() + 1e-16))


def measure(
    belief: Belief,
    feedback: FeedbackStats,
    powers: Powers,
    prediction: Prediction,
    mic: Planes,
    taps: Taps,
) -> Measures:
    ref_unit, mic_unit = prediction.ref_unit, prediction.mic_unit
    echo, error = prediction.echo.scale(mic_unit), (mic - prediction.echo).scale(mic_unit)
    tap_powers = prediction.taps.power().reshape(taps.early, taps.channels).sum(axis=1)
    likeness = _correlation(error, echo)
    return Measures(
        newest_tap=tap_powers[0],
        second_tap=tap_powers[1],
        last_tap=tap_powers[-1],
        ref_lingering=powers.ref_lingering * ref_unit**2,
        mic=mic.power() * mic_unit**2,
        echo=echo.power(),
        error=error.power(),
        tail_echo=prediction.tail_echo.power() * mic_unit**2,
        out_recent=feedback.out_recent * mic_unit**2,
        noise_floor=feedback.noise_floor.power * mic_unit**2,
        echo_variance=feedback.echo_variance,
        path=jnp.sum(belief.path.power()) * (mic_unit / ref_unit) ** 2,
        ref_recent=powers.ref_recent * ref_unit**2,
        error_in_phase=likeness.re,
        error_in_quadrature=likeness.im,
        error_along_trend=_correlation(error, prediction.taps.dot(feedback.path_trend)).re,
    )


def from_measures(measures: Measures, synchrony: Synchrony) -> Features:
    logs, correlations = map(log_feature, measures[:_POWERS]), synchrony.correlations()
    return Features(
        Measures._make([*logs, *measures[_POWERS:]]),
        correlations[0],
        correlations[1],
        synchrony.means[0],
    )


def measure_output(
    powers: Powers, feedback: FeedbackStats, out: Planes, mic: Planes
) -> Float[Array, " 3"]:
    """The filter's output against the microphone's level, the echo removed, and its own past."""
    scales = jnp.stack([powers.mic_level.power, (mic - out).power(), feedback.out_recent])
    return log_feature(ratio(out.power(), scales))
