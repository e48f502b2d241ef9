"""The optimiser and the pure train step."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int
from ml_collections import ConfigDict

from nkf_jax.backends.c.training_ffi import SCANS
from nkf_jax.backends.jax.lanes import in_lanes
from nkf_jax.dsp.planes import Planes
from nkf_jax.errors import InputError
from nkf_jax.filters.layout import Layout
from nkf_jax.filters.lookup import make_filter, make_layout
from nkf_jax.filters.protocol import Filter, Frame, Output, Params, State, choose, for_each
from nkf_jax.training.averaging import Average, averaging
from nkf_jax.training.batches import Batch
from nkf_jax.training.defaults import denoises
from nkf_jax.training.frames import batch_frames, batch_layout
from nkf_jax.training.losses import Wanted, find_loss


class TrainState(NamedTuple):
    step: Int[Array, ""]
    params: Params
    optimizer: Any
    skipped: Int[Array, ""]
    """Steps left out because their loss or gradient was not finite."""

    @property
    def settled_params(self) -> Params:
        """What is validated and exported."""
        last = self.optimizer[-1]
        return last.params if isinstance(last, Average) else self.params


class StepMetrics(NamedTuple):
    loss: Float[Array, ""]
    gradient_norm: Float[Array, ""]
    finite: Bool[Array, ""]


def make_optimizer(config: ConfigDict) -> optax.GradientTransformation:
    """The schedule does not depend on `steps`, so a finished run can be extended."""
    by_step = optax.warmup_cosine_decay_schedule(
        init_value=0.0,
        peak_value=config.learning_rate,
        warmup_steps=config.warmup_steps,
        decay_steps=config.decay_steps,
        end_value=config.learning_rate * config.final_share,
    )

    def schedule(updates: Any) -> Any:
        return by_step(updates / config.updates_per_step)

    if config.name == "adam" and config.weight_decay:
        update = optax.adamw(schedule, weight_decay=config.weight_decay)
    elif config.name == "adam":
        update = optax.adam(schedule)
    elif config.name == "muon":
        update = optax.contrib.muon(
            schedule, beta=0.9, weight_decay=config.weight_decay, consistent_rms=0.2
        )
    else:
        raise InputError(f"optimizer.name must be adam or muon, not {config.name!r}")
    span = config.average_steps * config.updates_per_step
    return optax.chain(
        optax.clip_by_global_norm(config.clip_norm),
        optax.contrib.split_real_and_imaginary(update),
        *([averaging(span)] if span else []),
    )


def init_state(config: ConfigDict, params: Params | None = None) -> TrainState:
    filter_ = make_filter(config.model.to_dict(), make_layout(config.model.to_dict()))
    params = params or filter_.init_params(jax.random.key(config.seed))
    zero = jnp.zeros((), jnp.int32)
    return TrainState(zero, params, make_optimizer(config.optimizer).init(params), zero)


def limit_backward(filter_: Filter, limit: float) -> Filter:
    """Clips the gradient that flows back through the state, value by value, at every frame.

    One bin on the edge of stability can otherwise outweigh the whole batch a million times over.
    """

    def clip(gradient: Any) -> Any:
        return (
            gradient if gradient.dtype == jax.dtypes.float0 else jnp.clip(gradient, -limit, limit)
        )

    @jax.custom_vjp
    def clipped(state: State) -> State:
        return state

    clipped.defvjp(
        lambda state: (state, None),
        lambda _, gradient: (jax.tree.map(clip, gradient),),
    )
    return filter_._replace(step=lambda p, state, frame: filter_.step(p, clipped(state), frame))


def _over_scenes(filter_: Filter, scenes: int) -> Filter:
    """For a filter that takes one scene's whole spectrum. The scenes go on a last axis."""
    return filter_._replace(
        init=lambda: for_each(filter_.init(), scenes), step=in_lanes(filter_.step)
    )


def _training_filter(config: ConfigDict, layout: Layout) -> Filter:
    layout = layout._replace(over_bins=in_lanes)
    if config.optimizer.stop_gradients:
        layout = layout._replace(detach=lax.stop_gradient)
    filter_ = make_filter(config.model.to_dict(), layout)
    if denoises(config):
        filter_ = _over_scenes(filter_, layout.scenes)
    if config.backend == "jax":
        # Computing a frame again costs less than storing every value within it.
        filter_ = filter_._replace(step=jax.checkpoint(filter_.step, prevent_cse=False))
    if limit := config.optimizer.state_gradient_limit:
        # The loss is a mean, so each bin's gradient shrinks with their number.
        filter_ = limit_backward(filter_, limit / (layout.bins or layout.scenes * layout.hop))
    return filter_


def _noisy_start(
    config: ConfigDict, filter_: Filter[State, Any, Any], bins: int, key: Array
) -> State:
    """Some bins start from a random echo path, as if the path had just changed."""
    if not config.share or filter_.disturb is None:
        return filter_.init()
    choice_key, noise_key = jax.random.split(key)
    noisy = jax.random.bernoulli(choice_key, config.share, (1, 1, bins))
    return filter_.disturb(
        filter_.init(),
        lambda taps: Planes(
            *(config.scale * noisy * jax.random.normal(noise_key, (2, taps, bins)))
        ),
    )


def _loss(
    config: ConfigDict,
    filter_: Filter,
    power: Float[Array, ""],
    params: Params,
    state: State,
    piece: tuple[Frame, Wanted],
) -> tuple[Float[Array, ""], State]:
    state, output = SCANS[config.backend](filter_, params, state, piece[0])
    return find_loss(config.loss.name)(output, piece[1], power, config.loss), state


def batch_output(config: ConfigDict, params: Params, batch: Batch) -> tuple[Frame, Output, Wanted]:
    model = config.model.to_dict()
    filter_ = _training_filter(config, batch_layout(model, batch))
    frames, wanted = batch_frames(model, batch)
    return frames, SCANS[config.backend](filter_, params, filter_.init(), frames)[1], wanted


def batch_loss(config: ConfigDict, params: Params, batch: Batch) -> Float[Array, ""]:
    _, output, wanted = batch_output(config, params, batch)
    return find_loss(config.loss.name)(output, wanted, batch.loss_power, config.loss)


def _update(
    config: ConfigDict, state: TrainState, loss: Float[Array, ""], gradient: Params
) -> tuple[TrainState, StepMetrics]:
    # JAX returns the conjugate of the direction of steepest ascent; Optax does not undo that.
    gradient = jax.tree.map(jnp.conj, gradient)
    norm = optax.tree.norm(gradient)
    finite = jnp.isfinite(loss) & jnp.isfinite(norm)
    updates, optimizer = make_optimizer(config).update(gradient, state.optimizer, state.params)
    params, optimizer = choose(
        finite,
        (optax.apply_updates(state.params, updates), optimizer),
        (state.params, state.optimizer),
    )
    return state._replace(params=params, optimizer=optimizer), StepMetrics(loss, norm, finite)


def train_step(
    config: ConfigDict, state: TrainState, batch: Batch, mesh: Mesh | None = None
) -> tuple[TrainState, StepMetrics]:
    """Cuts the scenes into `updates_per_step` pieces, and updates the weights after each.

    The filter's state carries on from piece to piece, and the gradient does not.
    """
    model, count = config.model.to_dict(), config.optimizer.updates_per_step
    layout = batch_layout(model, batch)
    filter_ = _training_filter(config, layout)
    loss_of = functools.partial(_loss, config, filter_, batch.loss_power)

    def learn(carry: tuple[TrainState, Any], piece: Any) -> tuple[Any, StepMetrics]:
        state, inner = carry
        (loss, inner), gradient = jax.value_and_grad(loss_of, has_aux=True)(
            state.params, inner, piece
        )
        state, metrics = _update(config.optimizer, state, loss, gradient)
        return (state, inner), metrics

    key = jax.random.fold_in(jax.random.key(config.seed), state.step)
    pieces = jax.tree.map(
        lambda x: x[: len(x) // count * count].reshape(count, -1, *x.shape[1:]),
        batch_frames(model, batch, mesh),
    )
    first = _noisy_start(config.noise_start, filter_, layout.bins, key)
    (state, _), each = lax.scan(learn, (state, first), pieces)
    metrics = StepMetrics(each.loss.mean(), each.gradient_norm.mean(), each.finite.all())
    return state._replace(step=state.step + 1, skipped=state.skipped + ~metrics.finite), metrics
