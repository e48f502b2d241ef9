"""What the network sees of one bin: ratios and correlations, free of level and phase."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from nkf_jax.dsp.planes import Planes
from nkf_jax.filters.averages import TINY
from nkf_jax.filters.learned_kalman.background import NoiseFloor
from nkf_jax.filters.learned_kalman.belief import Belief, Prediction
from nkf_jax.filters.learned_kalman.levels import Powers, Synchrony

FEATURES, OUTPUT_FEATURES = 19, 3


def log_feature(ratio: Float[Array, ""]) -> Float[Array, ""]:
    return 0.25 * jnp.log(jnp.minimum(ratio, 1e4) + 1e-7) + 0.7


def _correlation(a: Planes, b: Planes) -> Planes:
    return (a * b.conj()).scale(lax.rsqrt(a.power() * b.power() + 1e-16))


def ref_envelope_of(powers: Powers) -> Float[Array, ""]:
    return log_feature(powers.ref_recent / (powers.ref_level.power + TINY))


def features_of(
    belief: Belief,
    path_trend: Planes,
    synchrony: Synchrony,
    powers: Powers,
    noise_floor: NoiseFloor,
    prediction: Prediction,
    mic: Planes,
) -> list[Float[Array, ""]]:
    ref_unit, mic_unit = prediction.ref_unit, prediction.mic_unit
    echo, error = prediction.echo.scale(mic_unit), (mic - prediction.echo).scale(mic_unit)
    trend = prediction.taps.dot(path_trend)
    tap_powers = jnp.unstack(prediction.taps.power())
    ratios = [
        tap_powers[0],
        tap_powers[1],
        tap_powers[-1],
        powers.ref_lingering * ref_unit**2,
        mic.power() * mic_unit**2,
        echo.power(),
        error.power(),
        prediction.tail_echo.power() * mic_unit**2,
        powers.out_recent * mic_unit**2,
        noise_floor.power * mic_unit**2,
        belief.echo_variance,
        jnp.sum(belief.path.power()) * (mic_unit / ref_unit) ** 2,
    ]
    return [
        *map(log_feature, ratios),
        ref_envelope_of(powers),
        *_correlation(error, echo),
        _correlation(error, trend).re,
        *synchrony.correlations(),
        synchrony.means[0],
    ]


def output_features(powers: Powers, out: Planes, mic: Planes) -> list[Float[Array, ""]]:
    """The filter's output against the microphone's level, the echo removed, and its own past."""
    scales = powers.mic_level.power, (mic - out).power(), powers.out_recent
    return [log_feature(out.power() / (scale + TINY)) for scale in scales]
