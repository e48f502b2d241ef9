"""What the real tracker makes of a scene."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from ml_collections import ConfigDict

from nkf_jax.backends.choice import make_tracker
from nkf_jax.data.scenes import Scene
from nkf_jax.data.sources import SCENE_RATE
from nkf_jax.dsp.signals import delayed
from nkf_jax.filters.layout import scaled_layout
from nkf_jax.filters.protocol import Cues
from nkf_jax.pipeline import delay_line
from nkf_jax.pipeline.delay.geometry import make_geometry
from nkf_jax.runtime.controls import ESTIMATE_SIZE, DelayEstimate
from nkf_jax.runtime.offline.look_ahead import track
from nkf_jax.runtime.program import Sizes


def live_estimates(
    signals: Float[np.ndarray, "rows samples"], hop: int
) -> Float[np.ndarray, "hops controls"]:
    """For each hop, the estimate that a stream has by then, and its age in hops."""
    geometry = make_geometry(scaled_layout(hop, None, SCENE_RATE))
    block = geometry.block
    sizes = Sizes(SCENE_RATE, block, block, block, geometry.longest_delay, 1, 0)
    mixed = np.stack([signals[:-1].mean(axis=0), signals[-1]])
    estimates = np.vstack([np.zeros(ESTIMATE_SIZE), track(make_tracker(sizes), mixed)])
    latest, age = np.divmod(np.arange(signals.shape[1] // hop) + 1, block // hop)
    return np.c_[estimates[latest], age].astype(np.float32)


@functools.cache
def _delay_line(hop: int, channels: int) -> Callable[[Array, Array], delay_line.Delayed]:
    layout = scaled_layout(hop, None, SCENE_RATE)._replace(ref_channels=channels)

    def step(line: delay_line.Line, given: tuple) -> tuple[delay_line.Line, delay_line.Delayed]:
        *estimate, age = jnp.unstack(given[1])
        return delay_line.step(layout, line, given[0], DelayEstimate(*estimate), age)

    longest = make_geometry(layout).longest_delay
    return jax.jit(lambda *given: jax.lax.scan(step, delay_line.init(layout, longest), given)[1])


def as_tracked(
    rng: np.random.Generator, scene: Scene, hop: int, config: ConfigDict
) -> tuple[Scene, Cues]:
    """The microphone comes late, and the reference is aligned as in a stream."""
    delay, samples = (
        int(np.exp(rng.uniform(np.log(0.01), np.log(0.6))) * SCENE_RATE),
        len(scene.echo),
    )
    ref, near = np.atleast_2d(scene.ref), (scene.near, scene.talking, scene.voice)
    if rng.random() < config.jump:
        at, change = rng.integers(samples // 5, samples), np.exp(rng.uniform(-5, -1.4)) * SCENE_RATE
        later = min(int(rng.choice([-1, 1]) * change), delay)
        ref = np.hstack([ref[:, :at], np.roll(ref, later, axis=1)[:, at:]])
    rolled = (None if x is None else np.roll(x, delay) for x in near)
    scene = Scene(scene.ref, delayed(scene.echo, delay), *rolled)  # type: ignore[arg-type]
    whole = np.vstack([ref, scene.mic])[:, : samples // hop * hop]
    hops = whole[:-1].reshape(len(ref), -1, hop).swapaxes(0, 1)
    given = jax.device_put((hops, live_estimates(whole, hop)), jax.local_devices(backend="cpu")[0])
    aligned, cues = jax.device_get(_delay_line(hop, len(ref))(*given))
    ref = np.pad(np.hstack(aligned), ((0, 0), (0, samples % hop)))
    return scene._replace(ref=ref.reshape(scene.ref.shape)), cues
