"""A Kalman filter whose noise statistics come from a network, with a residual suppressor.

The network sees only ratios, and the covariance is kept in units of microphone level over
reference level, so no scaling of either signal changes what the filter does. The bins' memories,
averaged in bands, give a context to this frame's suppressor and the next frame's network.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from nkf_jax.dsp.planes import Planes
from nkf_jax.filters.layout import Layout
from nkf_jax.filters.learned_kalman import bin as one_bin
from nkf_jax.filters.learned_kalman.background import above_background, follow_background
from nkf_jax.filters.learned_kalman.bands import make_bands, root_scale, scene_means
from nkf_jax.filters.learned_kalman.belief import Posterior, Taps
from nkf_jax.filters.learned_kalman.bin import Design, Heard, Learned
from nkf_jax.filters.learned_kalman.spectrum import hear_spectrum, init_spectrum_params
from nkf_jax.filters.protocol import Draw, Filter, Frame, Output, Params, Takes, for_each

TAKES = Takes(spectra=True)


class Bin(NamedTuple):
    heard: Heard
    learned: Learned
    context: Float[Array, " head"]
    ref_envelope: Float[Array, ""]
    background: Float[Array, ""]


class State(NamedTuple):
    bins: Bin
    band_memory: Float[Array, "scenes band_hidden"]


def _adapt(
    design: Design, params: Params, old: Bin, ref: Planes, mic: Planes
) -> tuple[Bin, Posterior, Float[Array, " head"]]:
    """The new bin's `ref_envelope` is its own, still to be averaged over the spectrum."""
    heard, seen, _ = lax.stop_gradient(
        one_bin.listen(design, old.heard, old.learned, ref, mic, old.ref_envelope)
    )
    inputs = jnp.concatenate([jnp.stack(seen), old.context])
    learned, posterior, evidence = one_bin.adapt(design, params, heard, old.learned, inputs, mic)
    new = old._replace(heard=heard, learned=learned, ref_envelope=seen.ref_recent)
    return new, posterior, evidence


def _suppress(
    params: Params, bin_: Bin, posterior: Posterior, evidence: Float[Array, " head"], mic: Planes
) -> tuple[Float[Array, ""], Planes]:
    powers, hindsight = bin_.heard.powers, bin_.learned.hindsight
    gain = one_bin.suppression_gain(
        params, powers, hindsight, posterior, evidence + bin_.context, mic
    )
    background = follow_background(bin_.background, hindsight.noise_floor, gain, powers.mic_level)
    return background, above_background(posterior.prior_error, gain, background)


def build(
    layout: Layout,
    taps: int = 5,
    tail_taps: int = 4,
    width: int = 16,
    hidden: int = 20,
    head: int = 8,
    bands: int = 8,
    band_hidden: int = 32,
) -> Filter[State, Frame[Planes], Output[Planes]]:
    design = Design(Taps(taps, tail_taps), width, hidden, head)
    band_map = make_bands(layout, bands, root_scale)

    def init() -> State:
        heard, learned = one_bin.init(design)
        zero = jnp.zeros(())
        first = Bin(heard, learned, context=jnp.zeros(head), ref_envelope=zero, background=zero)
        return State(for_each(first, layout.bins), jnp.zeros((layout.scenes, band_hidden)))

    def init_params(key: Array) -> Params:
        bin_key, band_key, suppressor_key = jax.random.split(key, 3)
        band = init_spectrum_params(band_key, head, band_hidden, (hidden, bands))
        return {**one_bin.init_params(design, bin_key, suppressor_key), "band": band}

    def step(params: Params, state: State, frame: Frame[Planes]) -> tuple[State, Output[Planes]]:
        adapt = layout.over_bins(functools.partial(_adapt, design))
        bins, posterior, evidence = adapt(params, state.bins, frame.ref, frame.mic)
        band_memory, context = hear_spectrum(
            params["band"], head, state.band_memory, band_map.pool(bins.learned.memory)
        )
        envelopes = band_map.pool(bins.ref_envelope[None])
        bins = bins._replace(
            context=band_map.to_bins(context),
            ref_envelope=scene_means(envelopes, layout.scenes, layout.bins // layout.scenes)[0],
        )
        suppress = layout.over_bins(_suppress)
        background, suppressed = suppress(params, bins, posterior, evidence, frame.mic)
        state = State(bins._replace(background=background), band_memory)
        return state, Output(posterior.out, suppressed)

    def disturb(state: State, draw: Draw) -> State:
        learned = one_bin.with_path(state.bins.learned, draw)
        return state._replace(bins=state.bins._replace(learned=learned))

    return Filter(init, step, init_params, disturb=disturb)
