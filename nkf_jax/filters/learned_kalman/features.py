"""What the network sees of one bin: ratios and correlations, free of level and phase."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from nkf_jax.dsp.planes import Planes
from nkf_jax.filters.averages import ratio
from nkf_jax.filters.learned_kalman.belief import Belief, Prediction, Taps
from nkf_jax.filters.learned_kalman.powers import Powers, Synchrony
from nkf_jax.filters.stages.noise_floor import NoiseFloor

Feature = Float[Array, "*bins"]


class FeedbackStats(NamedTuple):
    """Measures of the frames already filtered."""

    out_recent: Float[Array, ""]
    echo_variance: Float[Array, ""]
    path_trend: Planes
    noise_floor: NoiseFloor


class Features(NamedTuple):
    """In the order of the network's inputs. Up to `ref_recent`, log powers over their level."""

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
    bin_synchrony: Feature
    spectrum_synchrony: Feature
    mean_error: Feature


COUNT, OUTPUT_COUNT = len(Features._fields), 3


def log_feature(power: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """From -70 to +40 dB, to about -3 to 3."""
    return 0.25 * jnp.log(jnp.minimum(power, 1e4) + 1e-7) + 0.7


def _correlation(a: Planes, b: Planes) -> Planes:
    return (a * b.conj()).scale(lax.rsqrt(a.power() * b.power() + 1e-16))


def measure(
    belief: Belief,
    feedback: FeedbackStats,
    synchrony: Synchrony,
    powers: Powers,
    prediction: Prediction,
    mic: Planes,
    taps: Taps,
) -> Features:
    ref_unit, mic_unit = prediction.ref_unit, prediction.mic_unit
    echo, error = prediction.echo.scale(mic_unit), (mic - prediction.echo).scale(mic_unit)
    tap_powers = prediction.taps.power().reshape(taps.early, taps.channels).sum(axis=1)
    likeness, correlations = _correlation(error, echo), synchrony.correlations()
    return Features(
        newest_tap=log_feature(tap_powers[0]),
        second_tap=log_feature(tap_powers[1]),
        last_tap=log_feature(tap_powers[-1]),
        ref_lingering=log_feature(powers.ref_lingering * ref_unit**2),
        mic=log_feature(mic.power() * mic_unit**2),
        echo=log_feature(echo.power()),
        error=log_feature(error.power()),
        tail_echo=log_feature(prediction.tail_echo.power() * mic_unit**2),
        out_recent=log_feature(feedback.out_recent * mic_unit**2),
        noise_floor=log_feature(feedback.noise_floor.power * mic_unit**2),
        echo_variance=log_feature(feedback.echo_variance),
        path=log_feature(jnp.sum(belief.path.power()) * (mic_unit / ref_unit) ** 2),
        ref_recent=log_feature(powers.ref_recent * ref_unit**2),
        error_in_phase=likeness.re,
        error_in_quadrature=likeness.im,
        error_along_trend=_correlation(error, prediction.taps.dot(feedback.path_trend)).re,
        bin_synchrony=correlations[0],
        spectrum_synchrony=correlations[1],
        mean_error=synchrony.means[0],
    )


def measure_output(
    powers: Powers, feedback: FeedbackStats, out: Planes, mic: Planes
) -> Float[Array, " 3"]:
    """The filter's output against the microphone's level, the echo removed, and its own past."""
    scales = jnp.stack([powers.mic_level.power, (mic - out).power(), feedback.out_recent])
    return log_feature(ratio(out.power(), scales))
