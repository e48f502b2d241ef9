"""A Kalman filter whose noise statistics come from a network, with a residual suppressor.

The network sees only ratios, and the covariance is kept in units of microphone level over
reference level, so no scaling of either signal changes what the filter does. Early taps have a
full covariance; late taps use every other frame and a diagonal one. docs/method.md has the
equations.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from nkf_jax.dsp.per_bin import outer, spread
from nkf_jax.dsp.planes import Planes
from nkf_jax.filters import kalman
from nkf_jax.filters.bands import make_bands
from nkf_jax.filters.levels import (
    TINY,
    Level,
    Synchrony,
    follow_floor,
    follow_level,
    follow_synchrony,
    smooth,
)
from nkf_jax.filters.protocol import Filter, Frame, Layout, Output, Params, for_each_bin, over_bins
from nkf_jax.networks.statistics import BandNetwork, BinNetwork, Statistics, Suppressor

FEATURES = 19


class Powers(NamedTuple):
    ref_level: Level
    mic_level: Level
    ref_recent: Float[Array, ""]
    ref_lingering: Float[Array, ""]
    mic_recent: Float[Array, ""]
    out_recent: Float[Array, ""]
    out_floor: Float[Array, ""]


class Belief(NamedTuple):
    """The echo path and its uncertainty."""

    path: Planes
    covariance: Planes
    tail: Planes
    tail_variance: Float[Array, " tail_taps"]
    echo_variance: Float[Array, ""]
    """Of the last frame's estimate."""


class BinState(NamedTuple):
    ref_history: Planes
    """Newest first."""
    powers: Powers
    belief: Belief
    path_trend: Planes
    synchrony: Synchrony
    memory: Float[Array, " hidden"]


class State(NamedTuple):
    bins: BinState
    context: Float[Array, "head bins"]
    ref_envelope: Float[Array, " bins"]
    """The reference's log envelope, averaged over the scene's whole spectrum."""
    band_memory: Float[Array, "scenes band_hidden"]


class Prediction(NamedTuple):
    """One frame under the previous belief. Taps are in units of the reference's level."""

    taps: Planes
    tail_taps: Planes
    echo: Planes
    tail_echo: Planes
    ref_unit: Float[Array, ""]
    mic_unit: Float[Array, ""]
    """The units are reciprocal amplitudes."""


def _hear(powers: Powers, frame: Frame) -> Powers:
    ref, mic = frame.ref.power(), frame.mic.power()
    return powers._replace(
        ref_level=follow_level(powers.ref_level, ref),
        mic_level=follow_level(powers.mic_level, mic),
        ref_recent=smooth(powers.ref_recent, ref, 0.8),
        ref_lingering=smooth(powers.ref_lingering, ref, 0.95),
        mic_recent=smooth(powers.mic_recent, mic, 0.7),
    )


def _predict(belief: Belief, history: list[Planes], powers: Powers) -> Prediction:
    count = len(belief.path.re)
    taps, tail_taps = Planes.stack(history[:count]), Planes.stack(history[count + 1 :: 2])
    ref_unit = lax.rsqrt(powers.ref_level.power + TINY)
    tail_echo = tail_taps.dot(belief.tail)
    return Prediction(
        taps.scale(spread(ref_unit, count)),
        tail_taps.scale(spread(ref_unit, len(tail_taps.re))),
        taps.dot(belief.path) + tail_echo,
        tail_echo,
        ref_unit,
        lax.rsqrt(powers.mic_level.power + TINY),
    )


def _log(ratio: Float[Array, ""]) -> Float[Array, ""]:
    return 0.25 * jnp.log(jnp.minimum(ratio, 1e4) + 1e-7) + 0.7


def _correlation(a: Planes, b: Planes) -> Planes:
    return (a * b.conj()).scale(lax.rsqrt(a.power() * b.power() + 1e-16))


def _envelope(powers: Powers) -> Float[Array, ""]:
    return _log(powers.ref_recent / (powers.ref_level.power + TINY))


def _features(
    state: BinState, powers: Powers, prediction: Prediction, mic: Planes
) -> list[Float[Array, ""]]:
    ref_unit, mic_unit = prediction.ref_unit, prediction.mic_unit
    echo, error = prediction.echo.scale(mic_unit), (mic - prediction.echo).scale(mic_unit)
    trend = prediction.taps.dot(state.path_trend)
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
        powers.out_floor * mic_unit**2,
        state.belief.echo_variance,
        jnp.sum(state.belief.path.power()) * (mic_unit / ref_unit) ** 2,
    ]
    return [
        *map(_log, ratios),
        _envelope(powers),
        *_correlation(error, echo),
        _correlation(error, trend).re,
        *state.synchrony.correlations(),
        state.synchrony.means[0],
    ]


def _diffuse(
    belief: Belief, statistics: Statistics, profile: dict[str, Array], prediction: Prediction
) -> Belief:
    """The time update of the covariance: P = decay * P + Q."""
    count, tail_count = len(belief.path.re), len(belief.tail.re)
    path, tail = lax.stop_gradient((belief.path, belief.tail))
    # The path in the covariance's units, held to a size that keeps float32 sound.
    size = jnp.sqrt(jnp.sum(path.power()) + jnp.sum(tail.power())) + TINY
    unit = jnp.minimum(prediction.mic_unit / prediction.ref_unit, 3 / size)
    wander = unit * jnp.sqrt(statistics.wander)

    covariance = kalman.scale_matrix(belief.covariance, statistics.covariance_decay)
    covariance += kalman.self_product(path.scale(spread(wander, count)))
    diagonal = outer(jnp.eye(count) * jnp.exp(profile["path"])[None], statistics.path_noise)
    tail_variance = (
        belief.tail_variance * spread(statistics.covariance_decay, tail_count)
        + tail.scale(spread(wander, tail_count)).power()
        + outer(jnp.exp(profile["tail"]), statistics.tail_noise)
    )
    return belief._replace(
        covariance=Planes(covariance.re + diagonal, covariance.im), tail_variance=tail_variance
    )


def _correct(
    belief: Belief, statistics: Statistics, powers: Powers, prediction: Prediction, mic: Planes
) -> tuple[Belief, Planes, Planes]:
    """The measurement update. Also returns the posterior error and the level-free step."""
    count, tail_count = len(belief.path.re), len(belief.tail.re)
    # A path fitted while the reference was only noise can predict far more than was heard.
    heard = 20 * (powers.mic_recent + powers.mic_level.power) + TINY
    excess = jnp.maximum(lax.stop_gradient(prediction.echo.power()) / heard, 1.0)
    decay = statistics.path_decay * lax.rsqrt(excess)
    prior_error = mic - prediction.echo.scale(decay)

    direction, variance = kalman.project(belief.covariance, prediction.taps)
    tail_spread = belief.tail_variance * prediction.tail_taps.power()
    recent = lax.stop_gradient(prior_error.power() + powers.out_recent) * prediction.mic_unit**2
    noise = statistics.observation_noise * recent + 1e-4 * variance + 1e-9
    error_variance = variance + jnp.sum(tail_spread) + noise
    gain, covariance = kalman.condition(belief.covariance, direction, error_variance)
    tail_share = belief.tail_variance / spread(error_variance, tail_count)
    tail_gain = prediction.tail_taps.conj().scale(tail_share)

    innovation = prior_error.scale(prediction.ref_unit)
    belief = Belief(
        belief.path.scale(spread(decay, count)) + gain * innovation.spread(count),
        covariance,
        belief.tail.scale(spread(decay, tail_count)) + tail_gain * innovation.spread(tail_count),
        belief.tail_variance - tail_share * tail_spread,
        lax.stop_gradient(variance),
    )
    step = gain * prior_error.scale(prediction.mic_unit).spread(count)
    return belief, prior_error.scale(noise / error_variance), step


def build(
    layout: Layout,
    taps: int = 5,
    tail_taps: int = 4,
    width: int = 16,
    hidden: int = 20,
    head: int = 8,
    bands: int = 8,
    band_hidden: int = 32,
) -> Filter:
    bin_network, band_network, suppressor = BinNetwork(width, head), BandNetwork(head), Suppressor()
    band_map = make_bands(layout, bands)

    def init() -> State:
        zero = jnp.zeros(())
        belief = Belief(
            Planes.zeros(taps),
            Planes(0.3 * jnp.eye(taps), jnp.zeros((taps, taps))),
            Planes.zeros(tail_taps),
            jnp.full(tail_taps, 0.01, jnp.float32),
            zero,
        )
        powers = Powers(Level(zero, zero), Level(zero, zero), *[zero] * 5)
        history = Planes.zeros(taps + 2 * tail_taps - 1)
        synchrony = Synchrony(zero, (zero,) * 3, (zero,) * 3, (zero,) * 2)
        one_bin = BinState(
            history, powers, belief, Planes.zeros(taps), synchrony, jnp.zeros(hidden)
        )
        bins, context, envelope = for_each_bin((one_bin, jnp.zeros(head), zero), layout)
        return State(bins, context, envelope, jnp.zeros((layout.scenes, band_hidden)))

    def init_params(key: Array) -> Params:
        keys, zeros = jax.random.split(key, 3), jnp.zeros
        return {
            "bin": bin_network.init(keys[0], zeros(hidden), zeros(FEATURES + head))["params"],
            "band": band_network.init(keys[1], zeros(band_hidden), zeros((hidden, bands)))[
                "params"
            ],
            "suppressor": suppressor.init(keys[2], zeros(head), zeros(()))["params"],
            "profile": {
                "path": jnp.asarray(-0.5 * np.arange(taps), jnp.float32),
                "tail": jnp.asarray(-0.5 * np.arange(tail_taps), jnp.float32),
            },
        }

    def adapt(
        params: Params,
        state: BinState,
        context: Float[Array, " head"],
        ref_envelope: Float[Array, ""],
        frame: Frame,
    ) -> tuple[BinState, Planes, Float[Array, " head"], Float[Array, ""]]:
        history = [frame.ref, *state.ref_history.unstack()]
        powers = _hear(state.powers, frame)
        prediction = _predict(state.belief, history, powers)
        features = lax.stop_gradient(_features(state, powers, prediction, frame.mic))
        memory, statistics, evidence = bin_network.apply(
            {"params": params["bin"]}, state.memory, jnp.stack([*features, *jnp.unstack(context)])
        )
        belief = _diffuse(state.belief, statistics, params["profile"], prediction)
        belief, out, change = _correct(belief, statistics, powers, prediction, frame.mic)

        out_recent = smooth(powers.out_recent, lax.stop_gradient(out.power()), 0.75)
        out_floor = follow_floor(powers.out_floor, out_recent, powers.mic_level)
        powers = powers._replace(out_recent=out_recent, out_floor=out_floor)
        trend = state.path_trend.scale(0.85) + lax.stop_gradient(change)
        error = lax.stop_gradient(frame.mic - prediction.echo).power() * prediction.mic_unit**2
        envelope = _envelope(powers)
        synchrony = follow_synchrony(state.synchrony, _log(error), envelope, ref_envelope)
        state = BinState(Planes.stack(history[:-1]), powers, belief, trend, synchrony, memory)
        return state, out, evidence, envelope

    def suppress(
        params: Params, powers: Powers, evidence: Float[Array, " head"], out: Planes
    ) -> Planes:
        loudness = _log(lax.stop_gradient(out.power()) / (powers.mic_level.power + TINY))
        share = suppressor.apply({"params": params["suppressor"]}, evidence, loudness)
        # With no reference there is no echo, whatever the network thinks.
        playing = powers.ref_lingering / (
            powers.ref_lingering + 1e-7 * powers.ref_level.power + TINY
        )
        return out.scale(1 - playing * share)

    def step(params: Params, state: State, frame: Frame) -> tuple[State, Output]:
        bins, filtered, evidence, envelopes = over_bins(adapt)(
            params, state.bins, state.context, state.ref_envelope, frame
        )
        band_memory, band_context = jax.vmap(band_network.apply, (None, 0, 0))(
            {"params": params["band"]}, state.band_memory, band_map.pool(bins.memory)
        )
        context = band_map.spread(band_context)
        suppressed = over_bins(suppress)(params, bins.powers, evidence + context, filtered)
        return State(bins, context, band_map.overall(envelopes), band_memory), Output(
            filtered, suppressed
        )

    return Filter(init, step, init_params)
