"""The optimiser and the pure train step."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int
from ml_collections import ConfigDict

from nkf_jax.errors import InputError
from nkf_jax.filters.protocol import Filter, Params, State, choose
from nkf_jax.training.averaging import Average, averaging
from nkf_jax.training.batches import Batch
from nkf_jax.training.tasks.task import Task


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


def make_optimizer(whole: ConfigDict) -> optax.GradientTransformation:
    config = whole.optimizer
    by_step = optax.warmup_cosine_decay_schedule(
        init_value=0.0,
        peak_value=1.0,
        warmup_steps=config.warmup_steps,
        decay_steps=config.decay_steps or max(whole.steps, config.warmup_steps + 1),
        end_value=config.final_share,
    )

    def schedule(updates: Any) -> Any:
        return config.learning_rate * by_step(updates / config.updates_per_step)

    if config.name == "adam" and (
        isinstance(config.weight_decay, jax.Array) or config.weight_decay
    ):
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


def init_state(task: Task, params: Params | None = None) -> TrainState:
    params = params or task.init_params(jax.random.key(task.config.seed))
    zero = jnp.zeros((), jnp.int32)
    return TrainState(zero, params, make_optimizer(task.config).init(params), zero)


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
    task: Task, state: TrainState, batch: Batch, mesh: Mesh | None = None
) -> tuple[TrainState, StepMetrics]:
    """Cuts the scenes into `updates_per_step` pieces, and updates the weights after each.

    The filter's state carries on from piece to piece, and the gradient does not.
    """
    config, lesson = task.config, task.lesson(batch.scenes, mesh)
    filter_, count = lesson.filter, config.optimizer.updates_per_step
    if config.backend == "jax":
        # Computing a frame again costs less than storing every value within it.
        filter_ = filter_._replace(step=jax.checkpoint(filter_.step, prevent_cse=False))
    if limit := config.optimizer.state_gradient_limit:
        # The loss is a mean, so each bin's gradient shrinks with their number.
        filter_ = limit_backward(filter_, limit / lesson.width)

    def loss_of(params: Params, inner: Any, inputs: Any, wanted: Any) -> tuple[Array, Any]:
        inner, outputs = task.scan(filter_, params, inner, inputs)
        return task.loss(outputs, wanted, batch.loss_power), inner

    def learn(carry: tuple[TrainState, Any], piece: Any) -> tuple[Any, StepMetrics]:
        (state, inner), with_gradient = carry, jax.value_and_grad(loss_of, has_aux=True)
        (loss, inner), gradient = with_gradient(state.params, inner, *piece)
        state, metrics = _update(config, state, loss, gradient)
        return (state, inner), metrics

    first = task.first_state(lesson, jax.random.fold_in(jax.random.key(task.data_seed), state.step))
    pieces = jax.tree.map(
        lambda x: x[: len(x) // count * count].reshape(count, -1, *x.shape[1:]),
        (lesson.inputs, lesson.wanted),
    )
    (state, _), each = lax.scan(learn, (state, first), pieces)
    metrics = StepMetrics(each.loss.mean(), each.gradient_norm.mean(), each.finite.all())
    return state._replace(step=state.step + 1, skipped=state.skipped + ~metrics.finite), metrics
