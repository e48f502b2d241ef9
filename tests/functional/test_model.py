"""`nkf_jax.load`, as a researcher uses it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nkf_jax
from nkf_jax.dsp.stft import stft
from nkf_jax.files.samples import resample
from nkf_jax.weights.load import load_model
from tests.helpers import MODELS, quick_jit, scene

SCENES = [scene(2, number) for number in range(2)]
REFS, MICS = (np.stack([getattr(s, name) for s in SCENES]) for name in ("ref", "mic"))


def often(names, quick):
    return [pytest.param(name, marks=[pytest.mark.slow] * (name not in quick)) for name in names]


@pytest.mark.parametrize("name", often(MODELS, ("default", "paper", "tfdkf")))
def test_apply_is_cancel_under_jit_and_vmap(name):
    model = nkf_jax.load(name)
    outs = quick_jit(jax.vmap(model.apply, (None, 0, 0)))(model.params, REFS, MICS)
    expected = [nkf_jax.cancel(*pair, model=name, delay=0) for pair in zip(REFS, MICS, strict=True)]
    np.testing.assert_allclose(outs, expected, atol=1e-4)


@pytest.mark.slow
def test_two_loudspeakers_at_48_khz_have_a_trace_of_every_bin():
    ref, mic = resample(REFS.T, 16000, 48000)[:30000], resample(MICS[0], 16000, 48000)[:30000]
    model = nkf_jax.load("default", 48000, 2)
    out, trace = model.trace(model.params, ref, mic)
    np.testing.assert_allclose(out, nkf_jax.cancel(ref, mic, 48000, delay=0), atol=1e-4)
    assert trace.echo_path.shape[1:] == (1537, 18)


def test_steps_make_up_the_whole_a_lag_late():
    model = nkf_jax.load("tfdkf")
    hops = [x[0].reshape(-1, model.hop) for x in (REFS, MICS)]
    _, out = jax.lax.scan(lambda state, x: model.step(model.params, state, *x), model.init(), hops)
    whole = model.apply(model.params, REFS[0], MICS[0])
    np.testing.assert_allclose(out.ravel()[model.lag :], whole[: -model.lag], atol=1e-5)


def spectra(signal):
    return np.asarray(stft(jnp.asarray(signal), 1024, 256).to_complex())


def taps(spectrum, lags):
    return np.stack([np.pad(spectrum, ((n, 0), (0, 0)))[: len(spectrum)] for n in lags], axis=-1)


def test_the_papers_trace_follows_its_equations():
    model = nkf_jax.load("paper")
    out, trace = model.trace(model.params, REFS[0], MICS[0])
    np.testing.assert_allclose(
        out, nkf_jax.cancel(REFS[0], MICS[0], model="paper", delay=0), atol=1e-4
    )
    x, y = taps(spectra(REFS[0]), range(4)), spectra(MICS[0])
    path, gain, error = (np.asarray(z[: len(y)]) for z in trace[:3])
    np.testing.assert_allclose(error[1:], y[1:] - (x[1:] * path[:-1]).sum(-1), atol=1e-3)
    np.testing.assert_allclose(path[1:], path[:-1] + gain[1:] * error[1:, :, None], atol=1e-4)
    assert trace.covariance is trace.suppression is None


@pytest.mark.parametrize(
    ("name", "lags"), [("tfdkf", range(4)), ("default", (0, 1, 2, 3, 4, 6, 8, 10, 12))]
)
def test_a_kalman_filters_gain_and_covariance_belong_together(name, lags):
    model = nkf_jax.load(name)
    trace = jax.tree.map(
        lambda x: np.asarray(x[40:100, 5:200]),
        quick_jit(model.trace)(model.params, REFS[0], MICS[0])[1],
    )
    x, y = taps(spectra(REFS[0]), lags)[40:100, 5:200], spectra(MICS[0])[40:100, 5:200]
    covariance, gain = trace.covariance, trace.gain
    np.testing.assert_allclose(covariance, covariance.conj().swapaxes(-1, -2), atol=1e-4)
    # The posterior error is what the gain leaves of the prior one.
    left = trace.prior_error * (1 - (x * gain).sum(-1))
    np.testing.assert_allclose(y - (x * trace.echo_path).sum(-1), left, atol=2e-3)
    # After an update, P x* lies along the gain. The late taps' covariance is only diagonal.
    a, b = np.einsum("...ij,...j->...i", covariance, x.conj())[..., :4], gain[..., :4]
    likeness = (a * b.conj()).sum(-1).real / np.linalg.norm(a, axis=-1) / np.linalg.norm(b, axis=-1)
    assert np.median(likeness) > 0.999
    if trace.suppression is not None:
        assert 0 <= trace.suppression.min() < 0.5 < trace.suppression.max() <= 1


@pytest.mark.parametrize("name", ["pfdkf", "pnlms", "meta-af", "realtime", "default-1"])
def test_every_other_filter_has_a_trace(name):
    model = nkf_jax.load(name)
    trace = jax.eval_shape(model.trace, model.params, REFS[0], MICS[0])[1]
    assert (
        trace.echo_path.shape == trace.gain.shape == (*trace.prior_error.shape, trace.gain.shape[2])
    )
    assert trace.gain.dtype == np.complex64


@pytest.mark.parametrize("name", often(("paper", "default", "tfdkf"), ("tfdkf",)))
def test_gradients_are_finite_and_match_finite_differences(name):
    model, rng = nkf_jax.load(name), np.random.default_rng(0)

    def loss(params, ref, mic, near):
        return jnp.log(jnp.mean((model.apply(params, ref, mic) - near) ** 2))

    def slope(gradient, direction):
        pairs = zip(*map(jax.tree.leaves, (jax.device_get(gradient), direction)), strict=True)
        return float(sum(np.sum(g * d).real for g, d in pairs))

    def in_64_bits(point, direction, near):
        """The slope and the difference. There, a step can be small enough for the slope to hold."""
        with jax.enable_x64():
            wide = jax.tree.map(lambda x: np.asarray(x) * np.float64(1), (point, direction, near))
            moved = (jax.tree.map(lambda x, d, s=s: x + s * d, *wide[:2]) for s in (1e-6, -1e-6))
            above, below = (float(both(*each, wide[2])[0]) for each in moved)
            return slope(both(*wide[0], wide[2])[1], wide[1]), (above - below) / 2e-6

    both = jax.jit(jax.value_and_grad(loss, (0, 1, 2)))
    for number, (ref, echo, near, *_) in enumerate(SCENES):
        point = model.params, ref, echo + near
        gradient = both(*point, near)[1]
        still = jax.tree.map(np.zeros_like, point)
        scale = sum(np.sum(abs(x) ** 2) for x in jax.tree.leaves(gradient[0])) ** 0.5
        uphill = jax.tree.map(lambda x, scale=scale: 0.3 * np.conj(x) / scale, gradient[0])
        colour = np.float32(np.convolve(ref, rng.standard_normal(3), "same"))
        directions = [(still[0], still[1], near), (still[0], colour, still[2])]
        # In this one, 32 bits round the first updates so much that even the output is 0.1% off.
        rounding = 0.35 if (name, number) == ("default", 0) else 0.05
        for direction in directions + [(uphill, *still[1:])] * bool(model.params):
            exact, difference = in_64_bits(point, direction, near)
            assert exact == pytest.approx(difference, rel=0.01)
            assert slope(gradient, direction) == pytest.approx(difference, rel=rounding)

    ref, echo, near, *_ = SCENES[0]
    opening = np.arange(len(ref)) > 9000
    for gate in ((opening, opening), (opening, 1), (1, opening), (~opening, ~opening), (0, 1)):
        gradient = both(
            model.params, np.float32(ref * gate[0]), np.float32((echo + near) * gate[1]), echo
        )[1]
        assert all(np.isfinite(x).all() for x in jax.tree.leaves(gradient))


@pytest.mark.slow
def test_everything_is_in_64_bits_when_jax_is():
    with jax.enable_x64():
        model = nkf_jax.load("default")
        out = model.apply(model.params, REFS[0], MICS[0])
        assert out.dtype == np.float64
    np.testing.assert_allclose(out, nkf_jax.cancel(REFS[0], MICS[0], delay=0), atol=1e-4)


def test_saved_parameters_are_a_model_and_wrong_ones_are_refused(tmp_path):
    model, path = nkf_jax.load("paper"), tmp_path / "mine.npz"
    halved = jax.tree.map(lambda x: x / 2, model.params)
    model.save(halved, path)
    jax.tree.map(np.testing.assert_array_equal, nkf_jax.load(path).params, halved)
    assert load_model(path).provenance["saved_from"]["step"]
    before = path.read_bytes()
    for wrong in ({"gain": halved["gain"]}, jax.tree.map(lambda x: x * np.nan, halved)):
        with pytest.raises(ValueError, match="params: "):
            model.save(wrong, path)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.apply({}, REFS, MICS), "vmap a batch"),
        (lambda m: m.apply({}, REFS[0, :9], MICS[0]), "ref has shape"),
        (lambda m: m.apply({}, REFS[0], np.int16(MICS[0])), "mic must hold floats"),
        (lambda m: m.step({}, m.init(), REFS[0], MICS[0]), "hop is 256"),
        (lambda m: nkf_jax.load("tfdkf", ref_channels=2), "ref_channels"),
        (lambda m: nkf_jax.load("tfdkf", 16), "sample_rate"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(nkf_jax.load("tfdkf"))
