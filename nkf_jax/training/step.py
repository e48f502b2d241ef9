"""The optimiser and the pure train step."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int
from ml_collections import ConfigDict

from nkf_jax.dsp.planes import Planes
from nkf_jax.dsp.stft import stft
from nkf_jax.errors import InputError
from nkf_jax.filters.protocol import (
    Filter,
    Frame,
    Params,
    State,
    choose,
    make_filter,
    make_layout,
    scan,
)
from nkf_jax.training.batches import Batch
from nkf_jax.training.losses import total_loss


class TrainState(NamedTuple):
    step: Int[Array, ""]
    params: Params
    optimizer: Any
    skipped: Int[Array, ""]
    """Steps left out because their loss or gradient was not finite."""


class StepMetrics(NamedTuple):
    loss: Float[Array, ""]
    gradient_norm: Float[Array, ""]
    finite: Bool[Array, ""]


def make_optimizer(config: ConfigDict) -> optax.GradientTransformation:
    """The schedule does not depend on `steps`, so a finished run can be extended."""
    schedule = optax.warmup_cosine_decay_schedule(
        init_value=0.0,
        peak_value=config.learning_rate,
        warmup_steps=config.warmup_steps,
        decay_steps=config.decay_steps,
        end_value=config.learning_rate * config.final_share,
    )
    if config.name == "adam":
        update = optax.adam(schedule)
    elif config.name == "muon":
        update = optax.contrib.muon(schedule, beta=0.9, consistent_rms=0.2)
    else:
        raise InputError(f"optimizer.name must be adam or muon, not {config.name!r}")
    return optax.chain(
        optax.clip_by_global_norm(config.clip_norm), optax.contrib.split_real_and_imaginary(update)
    )


def init_state(config: ConfigDict) -> TrainState:
    filter_ = make_filter(config.model.to_dict(), make_layout(config.model.to_dict()))
    params = filter_.init_params(jax.random.key(config.seed))
    zero = jnp.zeros((), jnp.int32)
    return TrainState(zero, params, make_optimizer(config.optimizer).init(params), zero)


def limit_backward(filter_: Filter, limit: float) -> Filter:
    """Clips the gradient that flows back through the state, value by value, at every frame.

    One bin on the edge of stability can otherwise outweigh the whole batch a million times over.
    """

    @jax.custom_vjp
    def clipped(state: State) -> State:
        return state

    clipped.defvjp(
        lambda state: (state, None),
        lambda _, gradient: (jax.tree.map(lambda g: jnp.clip(g, -limit, limit), gradient),),
    )
    return filter_._replace(step=lambda p, state, frame: filter_.step(p, clipped(state), frame))


def batch_loss(
    config: ConfigDict, params: Params, batch: Batch, key: Array | None = None
) -> Float[Array, ""]:
    """Transforms and mixes the scenes, and runs the filter on the batch's bins.

    With a key, some scenes start from a random echo path, as if the path had just changed.
    """
    layout = make_layout(config.model.to_dict())
    scenes = len(batch.scenes.ref)

    def spectra(signals: Any) -> Planes:
        transform = functools.partial(stft, window=layout.window, hop=layout.hop)
        full = jax.vmap(transform)(signals)
        sampled = jnp.take_along_axis(full, batch.bins[:, None], axis=2, mode="clip")
        return Planes.of(sampled.swapaxes(0, 1).reshape(full.shape[1], -1))

    near = spectra(batch.scenes.near)
    headset = jnp.repeat(batch.headset, batch.bins.shape[1])
    echo = spectra(batch.scenes.echo).scale(~headset[None])
    frames = Frame(spectra(batch.scenes.ref), echo + near)
    frequencies = jnp.asarray(layout.frequencies)[batch.bins.ravel()]
    layout = layout._replace(frequencies=frequencies, scenes=scenes)
    filter_ = make_filter(config.model.to_dict(), layout)
    if config.optimizer.state_gradient_limit:
        # The loss is a mean, so each bin's gradient shrinks with their number.
        filter_ = limit_backward(filter_, config.optimizer.state_gradient_limit / layout.bins)
    state = filter_.init()
    if key is not None and config.noise_start.share > 0:
        choice_key, noise_key = jax.random.split(key)
        noisy = jax.random.bernoulli(choice_key, config.noise_start.share, (1, 1, layout.bins))
        noise = jax.random.normal(noise_key, (2, *state.echo_path.re.shape))
        state = state._replace(echo_path=Planes(*(config.noise_start.scale * noisy * noise)))
    _, output = scan(filter_, params, state, frames)
    return total_loss(output, near, headset, jnp.asarray(batch.loss_power), config.loss)


def train_step(
    config: ConfigDict, state: TrainState, batch: Batch
) -> tuple[TrainState, StepMetrics]:
    key = jax.random.fold_in(jax.random.key(config.seed), state.step)
    loss, gradient = jax.value_and_grad(batch_loss, argnums=1)(config, state.params, batch, key)
    # JAX returns the conjugate of the direction of steepest ascent; Optax does not undo that.
    gradient = jax.tree.map(jnp.conj, gradient)
    norm = optax.tree.norm(gradient)
    finite = jnp.isfinite(loss) & jnp.isfinite(norm)
    updates, optimizer = make_optimizer(config.optimizer).update(
        gradient, state.optimizer, state.params
    )
    params, optimizer = choose(
        finite,
        (optax.apply_updates(state.params, updates), optimizer),
        (state.params, state.optimizer),
    )
    state = TrainState(state.step + 1, params, optimizer, state.skipped + ~finite)
    return state, StepMetrics(loss, norm, finite)
