"""One bin's frame, in the order of docs/method.md: listen, adapt, suppress."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from nkf_jax.dsp.planes import Planes
from nkf_jax.filters.averages import smooth
from nkf_jax.filters.learned_kalman import background, belief, features, levels
from nkf_jax.filters.learned_kalman.belief import Belief, Posterior, Taps
from nkf_jax.filters.learned_kalman.features import Hindsight
from nkf_jax.filters.protocol import Draw, Params, choose
from nkf_jax.networks.layers import run
from nkf_jax.networks.statistics import BinNetwork, Suppressor


class Design(NamedTuple):
    taps: Taps
    width: int
    hidden: int
    head: int
    pace: float = 1.0


class Heard(NamedTuple):
    """What a bin keeps of the signals."""

    ref_history: Planes
    """Shaped (frames, channels), newest first."""
    powers: levels.Powers
    synchrony: levels.Synchrony


class Learned(NamedTuple):
    """What a bin has concluded from them."""

    belief: Belief
    memory: Float[Array, " hidden"]
    hindsight: Hindsight


def init(design: Design) -> tuple[Heard, Learned]:
    taps, zero = design.taps, jnp.zeros(())
    heard = Heard(
        ref_history=Planes.zeros(taps.frames, taps.channels),
        powers=levels.no_powers(),
        synchrony=levels.no_synchrony(),
    )
    hindsight = Hindsight(
        out_recent=zero,
        echo_variance=zero,
        path_trend=Planes.zeros(taps.early * taps.channels),
        noise_floor=background.NoiseFloor(zero, zero),
    )
    return heard, Learned(belief.prior_belief(taps), jnp.zeros(design.hidden), hindsight)


def init_params(design: Design, bin_key: Array, suppressor_key: Array) -> Params:
    memory, inputs = jnp.zeros(design.hidden), jnp.zeros(features.COUNT + design.head)
    evidence, ratios = jnp.zeros(design.head), jnp.zeros(features.OUTPUT_COUNT)
    return {
        "bin": BinNetwork(design.width, design.head).init(bin_key, memory, inputs)["params"],
        "suppressor": Suppressor().init(suppressor_key, evidence, ratios)["params"],
        "profile": design.taps.initial_profile(),
    }


def with_path(learned: Learned, draw: Draw) -> Learned:
    return learned._replace(belief=learned.belief._replace(path=draw(len(learned.belief.path.re))))


def listen(
    design: Design,
    heard: Heard,
    learned: Learned,
    ref: Planes,
    mic: Planes,
    ref_envelope: Float[Array, ""],
) -> tuple[Heard, features.Features, Planes]:
    """Nothing here is trained. `ref_envelope` is that of the whole spectrum, a frame ago.

    Also returns the predicted echo.
    """
    newest = ref.map(lambda part: part.reshape(design.taps.channels))
    history = Planes.stack([newest, *heard.ref_history.unstack()[:-1]])
    powers = levels.hear(heard.powers, jnp.sum(ref.power()), mic.power(), design.pace)
    prediction = belief.predict(learned.belief, design.taps, history, powers)
    seen = features.measure(
        learned.belief, learned.hindsight, heard.synchrony, powers, prediction, mic, design.taps
    )
    envelopes = jnp.stack([seen.error, seen.ref_recent, ref_envelope])
    synchrony = levels.follow_synchrony(heard.synchrony, envelopes, design.pace)
    return Heard(history, powers, synchrony), seen, prediction.echo


def adapt(
    design: Design,
    params: Params,
    heard: Heard,
    learned: Learned,
    inputs: Float[Array, " features"],
    mic: Planes,
) -> tuple[Learned, Posterior, Float[Array, " head"]]:
    """The Kalman filter, with the network's statistics. Also returns the suppressor's evidence."""
    powers = heard.powers
    network = BinNetwork(design.width, design.head)
    memory, statistics, evidence = run(network, params["bin"], learned.memory, inputs)
    memory, statistics = choose(
        powers.paused, (learned.memory, statistics.at_rest()), (memory, statistics)
    )
    prediction = belief.predict(learned.belief, design.taps, heard.ref_history, powers)
    prior = belief.diffuse(learned.belief, statistics, params["profile"], prediction)
    updated, posterior = belief.correct(
        prior, statistics, powers, prediction, mic, learned.hindsight.out_recent
    )
    hindsight = _look_back(*lax.stop_gradient((learned.hindsight, posterior)), powers, design.pace)
    return Learned(updated, memory, hindsight), posterior, evidence


def _look_back(
    old: Hindsight, posterior: Posterior, powers: levels.Powers, pace: float
) -> Hindsight:
    error = posterior.prior_error.power()
    return Hindsight(
        out_recent=smooth(old.out_recent, posterior.out.power(), 0.75**pace),
        echo_variance=posterior.echo_variance,
        path_trend=old.path_trend.scale(0.85**pace) + posterior.step,
        noise_floor=background.follow_floor(old.noise_floor, error, powers.mic_level, pace),
    )


def suppression_gain(
    params: Params,
    powers: levels.Powers,
    hindsight: Hindsight,
    posterior: Posterior,
    evidence: Float[Array, " head"],
    mic: Planes,
) -> Float[Array, ""]:
    """The whole model's gain on the prior error."""
    ratios = features.measure_output(powers, hindsight, posterior.out, mic)
    share = run(Suppressor(), params["suppressor"], evidence, lax.stop_gradient(ratios))
    # With no reference there is no echo, whatever the network thinks.
    return posterior.share * (1 - powers.playing * share)
