"""What the tasks share that train a part behind a canceller, which stays as it is."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float
from ml_collections import ConfigDict

from nkf_jax.backends.c.compiler import can_build
from nkf_jax.backends.c.training_ffi import SCANS
from nkf_jax.backends.jax.lanes import in_lanes
from nkf_jax.data.scenes import Scene
from nkf_jax.dsp.planes import Planes
from nkf_jax.dsp.stft import stft
from nkf_jax.errors import InputError
from nkf_jax.files.workdirs import plain
from nkf_jax.filters.lookup import make_filter, make_layout, own_settings
from nkf_jax.filters.protocol import Cues, Filter, Frame, Params, for_each
from nkf_jax.training.devices import chosen_backend
from nkf_jax.training.streams import streams
from nkf_jax.training.tasks.task import Lesson, Numbers, Task, stacked
from nkf_jax.weights.archive import Model
from nkf_jax.weights.load import part_of, with_part


class Cancelled(NamedTuple):
    """In the very frames that the canceller made."""

    mic: Planes
    filtered: Planes
    suppressed: Planes


def voice_error(
    odds: Float[Array, "frames scenes"], talking: Bool[Array, "frames scenes"]
) -> Array:
    """Cross-entropy, whose best answer is the true probability."""
    return jnp.mean(optax.sigmoid_binary_cross_entropy(odds, talking.astype(odds.dtype)))


def _moved(tree: Any, axis: int, to: int) -> Any:
    return jax.tree.map(lambda x: jnp.moveaxis(x, axis, to), tree)


class BehindTask(Task):
    def __init__(self, config: ConfigDict, canceller: Model) -> None:
        super().__init__(config)
        self.canceller, self.layout = canceller, make_layout(canceller.config)
        frames = canceller.config.get("window"), canceller.config["hop"]
        if frames != (config.model.get("window", 0), config.model.get("hop")):
            raise InputError(f"model needs the window and hop of data.canceller, {frames}")
        self.settings = own_settings(config.model.to_dict())
        if 2 * self.settings.get("bins", 0) != self.layout.window:
            raise InputError("model.bins must be half of model.window")

    def __reduce__(self) -> tuple[type, tuple]:
        return type(self), (self.config, self.canceller)

    @functools.cached_property
    def _cancel(self) -> Callable[..., Cancelled]:
        (config, params, _), layout = self.canceller, self.layout._replace(over_bins=in_lanes)
        filter_, scan = make_filter(config, layout), SCANS["native" if can_build() else "jax"]

        @functools.partial(jax.jit, static_argnums=1)
        def run(params: Params, has_echo: bool, ref: Array, mic: Array, cues: Cues) -> Cancelled:
            played, heard = (stft(x, layout.window, layout.hop) for x in (ref, mic))
            if not has_echo:
                return Cancelled(heard, heard, heard)
            out = scan(filter_, params, filter_.init(), Frame(played, heard, cues))[1]
            return Cancelled(heard, out.filtered, out.suppressed)

        return functools.partial(run, jax.device_put(params, jax.local_devices(backend="cpu")[0]))

    def cancelled(self, scene: Scene, cues: Cues) -> Cancelled:
        return self._cancel(bool(scene.ref.any()), scene.ref, scene.mic, cues)

    def side_by_side(self, step: Filter, batch: tuple, width: int) -> Lesson:
        """Inputs and outputs are shaped (frames, scenes, ...). A state has the scenes last."""
        scenes = len(jax.tree.leaves(batch)[0])

        def all_at_once(params: Params, state: Any, frame: Any) -> tuple[Any, Any]:
            state, out = in_lanes(step.step)(params, state, _moved(frame, 0, -1))
            return state, _moved(out, -1, 0)

        each = step.step if self.config.backend == "native" else all_at_once
        filter_ = Filter(lambda: for_each(step.init(), scenes), each)
        inputs, wanted = _moved(batch, 0, 1)
        return Lesson(filter_, inputs, wanted, scenes * width)

    def scan(self, filter_: Filter, params: Params, state: Any, inputs: Any) -> tuple[Any, Any]:
        """The C takes one scene at a time, since its code would grow with their number."""
        one = functools.partial(super().scan, filter_, params)
        return (jax.vmap(one, (-1, 1), (-1, 1)) if self.config.backend == "native" else one)(
            state, inputs
        )

    def held_out(self, scenes: list[Scene]) -> tuple[Callable[..., tuple], tuple]:
        """The function gives the loss, and what the exported model makes of each in a stream."""
        batch = stacked([self.example(scene, (number,)) for number, scene in enumerate(scenes)])
        model = self.exported({}, {}).config
        stream, frames = streams(self.config, model, scenes, chosen_backend("auto"))

        def measure(params: Params, numbers: Numbers, given: tuple) -> tuple:
            whole = jax.tree.map(jnp.asarray, self.exported(params, {}).params)
            return self.held_out_loss(params, numbers, given[0]), *stream(whole, given[1])

        return measure, (batch, frames)

    def exported(self, params: Params, provenance: dict[str, Any]) -> Model:
        """With its canceller."""
        settings = plain(self.config)
        own = own_settings(settings["model"] | settings["after_training"])
        return with_part(part_of(self.canceller, ""), self.part, Model(own, params, provenance))
