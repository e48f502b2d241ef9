"""A model as pure functions. They are the steps that train and stream, with a fixed delay of 0."""

import functools
import os
from typing import Any, NamedTuple

import flax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from nkf_jax.errors import InputError
from nkf_jax.files.places import as_place
from nkf_jax.files.samples import check_rate
from nkf_jax.filters.layout import Layout
from nkf_jax.filters.lookup import make_layout, takes
from nkf_jax.filters.protocol import Filter, Internals, Params
from nkf_jax.pipeline.aligned import make_aligned, run_signal
from nkf_jax.pipeline.hop import spectral_level
from nkf_jax.runtime.arguments import ModelName, check_denoising
from nkf_jax.runtime.controls import least_gain
from nkf_jax.runtime.part_names import PARTS
from nkf_jax.weights import archive
from nkf_jax.weights.load import check_model, load_model
from nkf_jax.weights.probe import check_code, probed


class Trace(NamedTuple):
    """What the filter did in each frame. Taps are newest first. What a filter lacks is None."""

    echo_path: Complex[Array, "frames bins taps"] | None
    """After the frame's update."""
    gain: Complex[Array, "frames bins taps"] | None
    """The update added this, times the prior error."""
    prior_error: Complex[Array, "frames bins"] | None
    covariance: Complex[Array, "frames bins taps taps"] | None
    """Of the echo path, after the update."""
    suppression: Float[Array, "frames bins"] | None
    """From 0 to 1. The output's spectrum is the prior error times this."""


def _as_trace(seen: Internals, level: float) -> Trace:
    def bins_second(planes: Any, scale: float = 1.0) -> Array | None:
        return None if planes is None else jnp.moveaxis(planes.scale(scale).to_complex(), -1, 1)

    return Trace(
        echo_path=bins_second(seen.echo_path),
        gain=bins_second(seen.gain, level),
        prior_error=bins_second(seen.prior_error, 1 / level),
        covariance=bins_second(seen.covariance),
        suppression=seen.suppression,
    )


def _widest(tree: Any) -> Any:
    """Under `jax_enable_x64`, everything is computed in 64 bits."""

    def widened(x: Any) -> Array:
        kind = {"f": float, "c": complex}.get(jnp.result_type(x).kind)
        return jnp.asarray(x, jnp.result_type(kind or x))

    return jax.tree.map(widened, tree)


class Model:
    """`params` holds the weights, and every method takes them as its first argument.

    Signals are floats at a full scale of 1. The microphone is shaped (samples,), and so is the
    reference, or (samples, 2) for two loudspeakers. The echo must lag the reference by no more than
    the filter's taps reach.
    """

    def __init__(
        self, stored: archive.Model, layout: Layout, suppress: bool, limit_db: float
    ) -> None:
        self.config = dict(stored.config)
        self.params = jax.tree.map(jnp.asarray, stored.params)
        self.sample_rate, self.hop = layout.sample_rate, layout.hop
        self.lag = layout.lag
        """Samples by which the output of `step` lags its input."""
        self._provenance, self._layout = stored.provenance, layout
        self._pipeline = functools.partial(self._make_pipeline, stored, suppress, limit_db)
        self._run = jax.jit(self._run_signal, static_argnums=0)
        self._step = jax.jit(self._pipeline(layout).step)

    def apply(self, params: Params, ref: Any, mic: Any) -> Float[Array, " samples"]:
        """The microphone without the echo, as `cancel` gives it with `delay=0`."""
        return self._run(False, params, *self._signals(ref, mic))[0]

    def trace(self, params: Params, ref: Any, mic: Any) -> tuple[Float[Array, " samples"], Trace]:
        """As `apply`, with what the filter did. Frame n ends at sample `(n + 1) * hop`."""
        out, _, seen = self._run(True, params, *self._signals(ref, mic))
        return out, _as_trace(seen or Internals(), spectral_level(self.config, self._layout))

    def init(self) -> Any:
        """The state before the first hop: a tree of arrays."""
        return self._pipeline(self._layout).init()

    def step(
        self, params: Params, state: Any, ref_hop: Any, mic_hop: Any
    ) -> tuple[Any, Float[Array, " hop"]]:
        """Takes `hop` samples of both signals, and gives as many, `lag` late."""
        ref, mic = self._signals(ref_hop, mic_hop, "_hop")
        if len(mic) != self.hop:
            raise InputError(f"mic_hop has {len(mic)} samples, and this model's hop is {self.hop}")
        state, cleaned = self._step(params, state, (ref, mic, jnp.asarray(float(self.hop))))
        return state, cleaned.out

    def save(self, params: Params, path: str | os.PathLike[str]) -> None:
        """Writes a weights file, which works wherever a model does."""

        def narrow(x: Any) -> np.ndarray:
            return np.asarray(x, np.complex64 if np.iscomplexobj(x) else np.float32)

        values = jax.tree.map(narrow, flax.core.unfreeze(params))  # type: ignore[arg-type]
        model = archive.Model(self.config, values, {"saved_from": self._provenance})
        try:
            check_model(model)
        except InputError as error:
            raise InputError(f"params: {error}") from error
        archive.save(as_place(path), probed(model, "", *(x for x in PARTS if x in self.config)))

    @staticmethod
    def _make_pipeline(
        stored: archive.Model, suppress: bool, limit_db: float, layout: Layout
    ) -> Filter:
        pipeline = make_aligned(stored.config, layout, suppress, least_gain(limit_db))

        def step(params: Params, state: Any, hop: tuple) -> tuple[Any, Any]:
            return _widest(pipeline.step(_widest(params), state, hop))

        return Filter(lambda: _widest(pipeline.init()), step)

    def _run_signal(self, traces: bool, params: Params, ref: Array, mic: Array) -> Any:
        layout = self._layout._replace(traces=traces)
        return run_signal(self._pipeline(layout), layout, params, ref, mic)

    def _signals(self, ref: Any, mic: Any, suffix: str = "") -> tuple[Array, Array]:
        ref, mic, channels = jnp.asarray(ref), jnp.asarray(mic), self._layout.ref_channels
        for name, signal in (("ref", ref), ("mic", mic)):
            if not jnp.issubdtype(signal.dtype, jnp.floating):
                raise InputError(f"{name}{suffix} must hold floats, not {signal.dtype}")
        if (mics := takes(self.config).mic_channels) > 1:
            if mic.shape[1:] != (mics,) or len(ref) != len(mic):
                raise InputError(f"mic{suffix} has shape {mic.shape}: expected {len(ref), mics}")
            ref, mic = jnp.column_stack([ref, mic[:, 1:]]), mic[:, 0]
        if mic.ndim != 1:
            raise InputError(
                f"mic{suffix} has shape {mic.shape}: give (samples,), and vmap a batch"
            )
        wanted = (len(mic), channels)
        if ref.shape != wanted and (channels > 1 or ref.shape != mic.shape):
            shape = wanted if channels > 1 else mic.shape
            raise InputError(f"ref{suffix} has shape {ref.shape}: expected {shape}")
        return _widest((ref.reshape(wanted).T, mic))


def load(
    model: ModelName = "default",
    sample_rate: int = 16000,
    ref_channels: int = 1,
    suppress: bool = True,
    denoise: bool | float = False,
    isolate: bool = False,
) -> Model:
    """Gives a model as pure functions, for `jit`, `vmap` and `grad`. Arguments are `Stream`'s.

    Example:
        >>> model = load("tfdkf")
        >>> ref = 0.05 * jax.random.normal(jax.random.key(0), (8000,))
        >>> out, trace = model.trace(model.params, ref, 0.5 * ref)
        >>> trace.echo_path.shape, round(float(trace.echo_path[30, :, 0].real.mean()), 1)
        ((35, 513, 4), 0.5)
    """
    part, limit_db = check_denoising(denoise, isolate)
    stored = check_code(load_model(model, part), str(model))
    return as_model(stored, sample_rate, ref_channels, bool(suppress), limit_db)


def as_model(
    stored: archive.Model, sample_rate: int, ref_channels: int, suppress: bool, limit_db: float
) -> Model:
    wanted = takes(stored.config)
    if ref_channels not in range(1, (most := wanted.ref_channels) + 1):
        raise InputError(
            f"ref_channels must be from 1 to {most} for this model, not {ref_channels!r}"
        )
    rows = most if wanted.whole else ref_channels
    return Model(
        stored, make_layout(stored.config, check_rate(sample_rate), rows), suppress, limit_db
    )
