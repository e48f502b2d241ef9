"""From a batch of scenes to the frames that one filter runs over."""

import functools

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Float

from nkf_jax.dsp.planes import Planes
from nkf_jax.dsp.stft import stft
from nkf_jax.filters.layout import Layout
from nkf_jax.filters.lookup import ModelConfig, make_filter, make_layout
from nkf_jax.filters.protocol import Frame
from nkf_jax.training.batches import Batch
from nkf_jax.training.losses import Wanted


def batch_layout(model: ModelConfig, batch: Batch) -> Layout:
    """The scenes' sampled bins lie end to end."""
    layout = make_layout(model, ref_channels=batch.ref.shape[1])
    frequencies = jnp.asarray(layout.frequencies)[batch.bins.ravel()]
    return layout._replace(frequencies=frequencies, scenes=len(batch.ref))


def batch_frames(
    model: ModelConfig, batch: Batch, mesh: Mesh | None = None
) -> tuple[Frame, Wanted]:
    """Every array has the frames on its first axis."""
    layout = make_layout(model, ref_channels=batch.ref.shape[1])
    mic = batch.near + batch.echo * ~batch.headset[:, None]
    # With no echo to find, the aligner gives no estimate.
    moved = batch.cues.moved * jnp.maximum(~batch.headset[:, None], batch.cues.delay_uncertain)
    cues = jax.tree.map(jnp.transpose, batch.cues._replace(moved=moved))
    marks = (
        jnp.broadcast_to(batch.headset, cues.delay_uncertain.shape),
        batch.talking.T,
        cues.delay_uncertain > 0,
    )
    if not layout.bins:
        ref, mic, near = (_blocks(x, layout.hop) for x in (batch.ref[:, 0], mic, batch.near))
        return Frame(ref, mic, cues), Wanted(near, *(mark[..., None] for mark in marks))

    def sampled(spectra: Planes) -> Planes:
        """From (scenes, *channels, frames, bins) to (frames, *channels, all sampled bins)."""

        def pick(part: Array) -> Array:
            chosen = jax.vmap(lambda x, bins: x.take(bins, -1, mode="clip"))(part, batch.bins)
            return jax.lax.collapse(chosen.swapaxes(0, -2), -2)

        return spectra.map(pick)

    transform = functools.partial(stft, window=layout.window, hop=layout.hop)
    if mesh and mesh.size > 1:
        # XLA cannot split an FFT, and would gather every scene on every device.
        by_scene = PartitionSpec(*mesh.axis_names)
        transform = jax.shard_map(transform, mesh=mesh, in_specs=by_scene, out_specs=by_scene)
    if batch.cancelled:
        return _for_denoiser(model, layout, batch, transform(mic), transform(batch.near))
    signals = batch.ref if layout.ref_channels > 1 else batch.ref[:, 0], mic, batch.near
    played, heard, kept = map(transform, signals)
    frames = Frame(sampled(played), sampled(heard), cues)
    if survey := make_filter(model, layout).survey:
        surveys = jax.vmap(jax.vmap(survey, -2), out_axes=-2)(Frame(played, heard))
        frames = frames._replace(survey=jax.lax.collapse(surveys, -2))
    return frames, Wanted(sampled(kept), *(m.repeat(batch.bins.shape[1], 1) for m in marks))


def _for_denoiser(
    model: ModelConfig, layout: Layout, batch: Batch, mic: Planes, voice: Planes
) -> tuple[Frame, Wanted]:
    """It has all bins, and the scenes are on a last axis."""
    out, survey = batch.cancelled, make_filter(model, layout).survey
    assert out
    assert survey
    frames = Frame(mic - out, out)
    frames = frames._replace(survey=jax.vmap(jax.vmap(survey))(frames))
    never = jnp.zeros_like(batch.talking)[..., None]
    wanted = Wanted(voice, never, batch.talking[..., None], never)
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), (frames, wanted))


def _blocks(signals: Float[Array, "scenes samples"], hop: int) -> Float[Array, "frames scenes hop"]:
    whole = signals[:, : signals.shape[1] // hop * hop]
    return whole.reshape(len(signals), -1, hop).swapaxes(0, 1)
