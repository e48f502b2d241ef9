"""A Kalman filter whose noise statistics come from a network, with a residual suppressor.

The network sees only ratios, and the covariance is kept in units of microphone level over
reference level, so no scaling of either signal changes what the filter does. Early taps have a
full covariance; late taps use every other frame and a diagonal one. docs/method.md has the
equations.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from nkf_jax.dsp.per_bin import spread
from nkf_jax.dsp.planes import Planes
from nkf_jax.filters.averages import TINY
from nkf_jax.filters.learned_kalman.background import (
    NoiseFloor,
    follow_background,
    follow_floor,
    least_gain,
)
from nkf_jax.filters.learned_kalman.bands import make_bands
from nkf_jax.filters.learned_kalman.belief import Belief, Posterior, correct, diffuse, predict
from nkf_jax.filters.learned_kalman.features import (
    FEATURES,
    OUTPUT_FEATURES,
    features_of,
    log_feature,
    output_features,
    ref_envelope_of,
)
from nkf_jax.filters.learned_kalman.levels import (
    Level,
    Powers,
    Synchrony,
    follow_synchrony,
    hear,
    hear_output,
)
from nkf_jax.filters.protocol import (
    Filter,
    Frame,
    Layout,
    Output,
    Params,
    choose,
    for_each_bin,
    over_bins,
)
from nkf_jax.networks.statistics import BandNetwork, BinNetwork, Suppressor

_LONGEST_PAUSE = 512
"""In frames. No training scene is longer, so after it the state would drift where none has been."""


class BinState(NamedTuple):
    ref_history: Planes
    """Newest first."""
    powers: Powers
    noise_floor: NoiseFloor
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
    background: Float[Array, " bins"]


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
    bin_network: Any = BinNetwork(width, head)
    band_network: Any = BandNetwork(head)
    suppressor: Any = Suppressor()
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
            history,
            powers,
            NoiseFloor(zero, zero),
            belief,
            Planes.zeros(taps),
            synchrony,
            jnp.zeros(hidden),
        )
        bins, context, zeros = for_each_bin((one_bin, jnp.zeros(head), zero), layout)
        return State(bins, context, zeros, jnp.zeros((layout.scenes, band_hidden)), zeros)

    def init_params(key: Array) -> Params:
        keys, zeros = jax.random.split(key, 3), jnp.zeros
        return {
            "bin": bin_network.init(keys[0], zeros(hidden), zeros(FEATURES + head))["params"],
            "band": band_network.init(keys[1], zeros(band_hidden), zeros((hidden, bands)))[
                "params"
            ],
            "suppressor": suppressor.init(keys[2], zeros(head), [zeros(())] * OUTPUT_FEATURES)[
                "params"
            ],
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
    ) -> tuple[BinState, Posterior, Float[Array, " head"], Float[Array, ""]]:
        history = [frame.ref, *state.ref_history.unstack()]
        powers = hear(state.powers, frame)
        prediction = predict(state.belief, history, powers)
        features = lax.stop_gradient(
            features_of(
                state.belief,
                state.path_trend,
                state.synchrony,
                powers,
                state.noise_floor,
                prediction,
                frame.mic,
            )
        )
        memory, statistics, evidence = bin_network.apply(
            {"params": params["bin"]}, state.memory, jnp.stack([*features, *jnp.unstack(context)])
        )
        paused = powers.ref_quiet_frames > _LONGEST_PAUSE
        statistics = choose(paused, statistics.at_rest(), statistics)
        memory = jnp.where(spread(paused, hidden), state.memory, memory)
        belief = diffuse(state.belief, statistics, params["profile"], prediction)
        belief, posterior, change = correct(belief, statistics, powers, prediction, frame.mic)

        prior, out = lax.stop_gradient((posterior.prior_error.power(), posterior.out.power()))
        powers = hear_output(powers, out)
        floor = follow_floor(state.noise_floor, prior, powers.mic_level)
        trend = state.path_trend.scale(0.85) + lax.stop_gradient(change)
        error = lax.stop_gradient(frame.mic - prediction.echo).power() * prediction.mic_unit**2
        envelope = ref_envelope_of(powers)
        synchrony = follow_synchrony(state.synchrony, log_feature(error), envelope, ref_envelope)
        state = BinState(
            Planes.stack(history[:-1]), powers, floor, belief, trend, synchrony, memory
        )
        return state, posterior, evidence, envelope

    def suppress(
        params: Params,
        state: BinState,
        background: Float[Array, ""],
        evidence: Float[Array, " head"],
        posterior: Posterior,
        mic: Planes,
    ) -> tuple[Float[Array, ""], Planes]:
        powers, error = state.powers, posterior.prior_error
        ratios = lax.stop_gradient(output_features(powers, posterior.out, mic))
        share = suppressor.apply({"params": params["suppressor"]}, evidence, ratios)
        # With no reference there is no echo, whatever the network thinks.
        playing = powers.ref_lingering / (
            powers.ref_lingering + 1e-7 * powers.ref_level.power + TINY
        )
        gain = posterior.share * (1 - playing * share)
        background = follow_background(background, state.noise_floor, gain, powers.mic_level)
        least = least_gain(background, lax.stop_gradient(error.power()))
        return background, error.scale(jnp.maximum(gain, least))

    def step(params: Params, state: State, frame: Frame) -> tuple[State, Output]:
        bins, posterior, evidence, envelopes = over_bins(adapt)(
            params, state.bins, state.context, state.ref_envelope, frame
        )
        band_memory, band_context = jax.vmap(band_network.apply, (None, 0, 0))(
            {"params": params["band"]}, state.band_memory, band_map.pool(bins.memory)
        )
        context = band_map.spread(band_context)
        background, suppressed = over_bins(suppress)(
            params, bins, state.background, evidence + context, posterior, frame.mic
        )
        state = State(bins, context, band_map.overall(envelopes), band_memory, background)
        return state, Output(posterior.out, suppressed)

    return Filter(init, step, init_params)
