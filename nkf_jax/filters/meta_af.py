"""Meta-AF: Casebeer, Bryan and Smaragdis, 2022 (arXiv 2204.11942).

An overlap-save filter whose update comes from a network that all bins share. With reference
spectra X_b, and the spectra of the microphone Y, the echo estimate D and the error E = Y - D:

    features_b = compress([-X_b* E, X_b, Y, E, D])
    W_b       += constrain(-0.01 * network(features)_b)

The output is the prior error.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from nkf_jax.dsp.planes import Planes
from nkf_jax.filters import overlap_save
from nkf_jax.filters.averages import ratio
from nkf_jax.filters.layout import CONFIG_RATE, Layout
from nkf_jax.filters.protocol import Filter, Frame, Internals, Output, Params, Takes
from nkf_jax.networks.layers import run
from nkf_jax.networks.update_rule import UpdateRule

TAKES = Takes(spectra=False)

_STEP_SIZE = 0.01
_SIGNALS = 5


class State(NamedTuple):
    history: overlap_save.History
    echo_path: Planes
    memory: Float[Array, "layers parts bins"]


def compress(z: Planes) -> Planes:
    """The magnitude becomes log(1 + |z|), and the phase is kept."""
    magnitude = jnp.sqrt(z.power() + 1e-12)
    return z.scale(jnp.log(1 + magnitude) / magnitude)


def build(
    layout: Layout, partitions: int = 4, hidden: int = 32, layers: int = 2
) -> Filter[State, Frame[Array], Output[Array]]:
    network = UpdateRule(partitions)
    shape = layout.scenes, layout.hop
    # A longer block at a higher rate has a larger spectrum, which the network must not see.
    level = CONFIG_RATE / layout.sample_rate

    def init() -> State:
        history = overlap_save.no_history(partitions, *shape)
        memory = jnp.zeros((layers, 2 * hidden, layout.scenes * (layout.hop + 1)))
        return State(history, history.spectra, memory)

    def init_params(key: Array) -> Params:
        features = Planes.zeros(_SIGNALS * partitions)
        return network.init(key, jnp.zeros((layers, 2 * hidden)), features)["params"]

    def propose(
        params: Params, memory: Float[Array, "layers parts"], ref: Planes, mic: Planes, echo: Planes
    ) -> tuple[Float[Array, "layers parts"], Planes]:
        ref, mic, echo = (z.scale(level) for z in (ref, mic, echo))
        error = mic - echo
        gradient = (ref.conj() * error).scale(-1.0)
        signals = [gradient, ref, *(z.spread(partitions) for z in (mic, error, echo))]
        features = compress(Planes.stack(signals).map(jnp.ravel))
        memory, direction = run(network, params, memory, features)
        return memory, direction.scale(-_STEP_SIZE)

    def step(params: Params, state: State, frame: Frame[Array]) -> tuple[State, Output[Array]]:
        history = overlap_save.remember(state.history, frame.ref.reshape(shape))
        mic = frame.mic.reshape(shape)
        echo = overlap_save.echo_estimate(history, state.echo_path)
        spectra = history.spectra, *map(overlap_save.block_spectrum, (mic, echo))
        end_to_end = jax.tree.map(lambda x: lax.collapse(x, -2), spectra)
        memory, change = layout.over_bins(propose)(params, state.memory, *end_to_end)
        change = change.map(lambda part: part.reshape(state.echo_path.re.shape))
        out = (mic - echo).reshape(frame.mic.shape)
        echo_path = state.echo_path + overlap_save.constrain(change)
        if not layout.traces:
            return State(history, echo_path, memory), Output(out, out)
        # The network gives the change itself, so its gain is the change over the error.
        error = spectra[1] - spectra[2]
        gain = change * error.conj().scale(ratio(1.0, error.power())).spread(partitions)
        seen = jax.tree.map(lambda x: lax.collapse(x, -2), Internals(echo_path, gain, error))
        return State(history, echo_path, memory), Output(out, out, seen)

    return Filter(init, step, init_params)
