"""One bin's frame, in the order of docs/method.md: measures, Kalman update, suppressor."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from nkf_jax.dsp.planes import Planes
from nkf_jax.filters.averages import smooth
from nkf_jax.filters.learned_kalman import belief, features, powers
from nkf_jax.filters.learned_kalman.belief import Belief, Posterior, Taps
from nkf_jax.filters.learned_kalman.features import FeedbackStats, Measures
from nkf_jax.filters.learned_kalman.noise_floor import NoiseFloor, follow_floor
from nkf_jax.filters.learned_kalman.own_parts import Own
from nkf_jax.filters.learned_kalman.powers import Powers
from nkf_jax.filters.learned_kalman.settings import Settings
from nkf_jax.filters.protocol import Draw, Params
from nkf_jax.networks.layers import run, sigmoid
from nkf_jax.networks.statistics import Statistics, Suppressor


class Design(NamedTuple):
    settings: Settings
    taps: Taps
    pace: float
    detach: Callable[[Any], Any]
    own_statistics: Own | None = None
    own_suppressor: Own | None = None


class SignalState(NamedTuple):
    """What a bin keeps of the signals."""

    ref_history: Planes
    """Shaped (frames, channels), newest first."""
    powers: Powers


class FilterState(NamedTuple):
    """What a bin has concluded from them."""

    belief: Belief
    feedback: FeedbackStats


def init(design: Design) -> tuple[SignalState, FilterState]:
    taps, zero = design.taps, jnp.zeros(())
    signals = SignalState(
        ref_history=Planes.zeros(taps.frames, taps.channels),
        powers=powers.no_powers(),
    )
    feedback = FeedbackStats(
        out_recent=zero,
        echo_variance=zero,
        path_trend=Planes.zeros(taps.early * taps.channels),
        noise_floor=NoiseFloor(zero, zero),
    )
    return signals, FilterState(belief.prior_belief(taps), feedback)


def init_params(design: Design, key: Array) -> Params:
    evidence, ratios = jnp.zeros(design.settings.head), jnp.zeros(features.OUTPUT_COUNT)
    suppressor = Suppressor().init(key, evidence, ratios)["params"]
    params = {"suppressor": suppressor, "profile": design.taps.initial_profile()}
    if own := design.own_suppressor:
        params |= own.init(key, jnp.concatenate([evidence, ratios]), usual=jnp.zeros(()))
    return params


def with_path(state: FilterState, draw: Draw) -> FilterState:
    return state._replace(belief=state.belief._replace(path=draw(len(state.belief.path.re))))


def measure(
    design: Design, _: Params, signals: SignalState, state: FilterState, ref: Planes, mic: Planes
) -> tuple[SignalState, Measures, Float[Array, ""]]:
    """Nothing here is trained. Also returns the power of the predicted echo."""
    (signals, state), pace = design.detach((signals, state)), design.pace
    newest = ref.map(lambda part: part.reshape(design.taps.channels))
    history = Planes.stack([newest, *signals.ref_history.unstack()[:-1]])
    now = powers.follow_powers(
        signals.powers, jnp.sum(ref.power()), mic.power(), design.settings.pause_depth, pace
    )
    prediction = belief.predict(state.belief, design.taps, history, now)
    measures = features.measure(state.belief, state.feedback, now, prediction, mic, design.taps)
    return SignalState(history, now), measures, prediction.echo.power()


def update(
    design: Design,
    params: Params,
    signals: SignalState,
    state: FilterState,
    statistics: Statistics,
    mic: Planes,
) -> tuple[FilterState, Posterior]:
    """The Kalman filter, with the network's statistics."""
    settings, now, detach = design.settings, signals.powers, design.detach
    prediction = belief.predict(state.belief, design.taps, signals.ref_history, now)
    prior = belief.time_update(state.belief, statistics, params["profile"], prediction, detach)
    decay = statistics.path_decay * belief.restraint(
        detach(prediction), now, settings.loudest_prediction
    )
    updated, posterior = belief.measurement_update(
        prior,
        decay,
        statistics.observation_noise,
        prediction,
        mic,
        state.feedback.out_recent,
        detach,
    )
    feedback = _feed_back(design, detach(state.feedback), detach(posterior), now)
    return FilterState(updated, feedback), posterior


def _feed_back(
    design: Design, old: FeedbackStats, posterior: Posterior, now: Powers
) -> FeedbackStats:
    error, rise, pace = posterior.prior_error.power(), design.settings.floor_rise, design.pace
    return FeedbackStats(
        out_recent=smooth(old.out_recent, posterior.out.power(), 0.75**pace),
        echo_variance=posterior.echo_variance,
        path_trend=old.path_trend.scale(0.85**pace) + posterior.step,
        noise_floor=follow_floor(old.noise_floor, error, now.mic_level, rise, pace),
    )


def suppression_gain(
    design: Design,
    params: Params,
    now: Powers,
    feedback: FeedbackStats,
    posterior: Posterior,
    evidence: Float[Array, " head"],
    mic: Planes,
) -> Float[Array, ""]:
    """The gain of filter and suppressor together, on the prior error."""
    ratios = design.detach(features.measure_output(now, feedback, posterior.out, mic))
    odds = run(Suppressor(), params["suppressor"], evidence, ratios)
    if own := design.own_suppressor:
        odds = own(params, jnp.concatenate([evidence, ratios]), usual=odds)
    # With no reference there is no echo, whatever the network thinks.
    return posterior.share * (1 - now.playing * sigmoid(odds))
