"""One bin's frame, in the order of docs/method.md: features, Kalman update, suppressor."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from nkf_jax.dsp.planes import Planes
from nkf_jax.filters.averages import smooth
from nkf_jax.filters.learned_kalman import belief, features, powers
from nkf_jax.filters.learned_kalman.belief import Belief, Posterior, Taps
from nkf_jax.filters.learned_kalman.features import Features, FeedbackStats
from nkf_jax.filters.learned_kalman.powers import Powers, Synchrony
from nkf_jax.filters.learned_kalman.settings import Settings
from nkf_jax.filters.protocol import Draw, Params, choose
from nkf_jax.filters.stages.noise_floor import NoiseFloor, follow_floor
from nkf_jax.networks.layers import run
from nkf_jax.networks.statistics import BinNetwork, Suppressor


class Design(NamedTuple):
    settings: Settings
    taps: Taps
    pace: float
    detach: Callable[[Any], Any]


class SignalState(NamedTuple):
    """What a bin keeps of the signals."""

    ref_history: Planes
    """Shaped (frames, channels), newest first."""
    powers: Powers
    synchrony: Synchrony


class FilterState(NamedTuple):
    """What a bin has concluded from them."""

    belief: Belief
    memory: Float[Array, " hidden"]
    feedback: FeedbackStats


def init(design: Design) -> tuple[SignalState, FilterState]:
    taps, zero = design.taps, jnp.zeros(())
    signals = SignalState(
        ref_history=Planes.zeros(taps.frames, taps.channels),
        powers=powers.no_powers(),
        synchrony=powers.no_synchrony(),
    )
    feedback = FeedbackStats(
        out_recent=zero,
        echo_variance=zero,
        path_trend=Planes.zeros(taps.early * taps.channels),
        noise_floor=NoiseFloor(zero, zero),
    )
    memory = jnp.zeros(design.settings.hidden)
    return signals, FilterState(belief.prior_belief(taps), memory, feedback)


def init_params(design: Design, bin_key: Array, suppressor_key: Array) -> Params:
    width, hidden, head = design.settings.width, design.settings.hidden, design.settings.head
    memory, inputs = jnp.zeros(hidden), jnp.zeros(features.COUNT + head)
    evidence, ratios = jnp.zeros(head), jnp.zeros(features.OUTPUT_COUNT)
    return {
        "bin": BinNetwork(width, head).init(bin_key, memory, inputs)["params"],
        "suppressor": Suppressor().init(suppressor_key, evidence, ratios)["params"],
        "profile": design.taps.initial_profile(),
    }


def with_path(state: FilterState, draw: Draw) -> FilterState:
    return state._replace(belief=state.belief._replace(path=draw(len(state.belief.path.re))))


def extract_features(
    design: Design,
    _: Params,
    signals: SignalState,
    state: FilterState,
    ref: Planes,
    mic: Planes,
    ref_envelope: Float[Array, ""],
) -> tuple[SignalState, Features, Float[Array, ""]]:
    """Nothing here is trained. `ref_envelope` is that of the whole spectrum, a frame ago.

    Also returns the power of the predicted echo.
    """
    (signals, state), pace = design.detach((signals, state)), design.pace
    newest = ref.map(lambda part: part.reshape(design.taps.channels))
    history = Planes.stack([newest, *signals.ref_history.unstack()[:-1]])
    now = powers.follow_powers(
        signals.powers, jnp.sum(ref.power()), mic.power(), design.settings.pause_depth, pace
    )
    prediction = belief.predict(state.belief, design.taps, history, now)
    seen = features.measure(
        state.belief, state.feedback, signals.synchrony, now, prediction, mic, design.taps
    )
    envelopes = jnp.stack([seen.error, seen.ref_recent, design.detach(ref_envelope)])
    synchrony = powers.follow_synchrony(signals.synchrony, envelopes, pace)
    return SignalState(history, now, synchrony), seen, prediction.echo.power()


def update(
    design: Design,
    params: Params,
    signals: SignalState,
    state: FilterState,
    inputs: Float[Array, " features"],
    mic: Planes,
) -> tuple[FilterState, Posterior, Float[Array, " head"]]:
    """The Kalman filter, with the network's statistics. Also returns the suppressor's evidence."""
    settings, now, detach = design.settings, signals.powers, design.detach
    network = BinNetwork(settings.width, settings.head)
    memory, statistics, evidence = run(network, params["bin"], state.memory, inputs)
    paused = now.ref_quiet_frames > settings.pause_frames
    memory, statistics = choose(paused, (state.memory, statistics.at_rest()), (memory, statistics))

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
    return FilterState(updated, memory, feedback), posterior, evidence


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
    ratios = features.measure_output(now, feedback, posterior.out, mic)
    share = run(Suppressor(), params["suppressor"], evidence, design.detach(ratios))
    # With no reference there is no echo, whatever the network thinks.
    return posterior.share * (1 - now.playing * share)
