"""Each recurrence against plain NumPy, and the contract that all of them share."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from jax import lax
from scipy.special import expit

from nkf_jax.backends.jobs import Request
from nkf_jax.dsp.planes import Planes
from nkf_jax.evaluation.benchmark.arithmetic import multiply_adds_per_second
from nkf_jax.filters import kalman, protocol
from nkf_jax.filters.bands import make_bands, root_scale
from nkf_jax.filters.learned_kalman import belief
from nkf_jax.filters.learned_kalman.powers import Powers
from nkf_jax.filters.levels import Level
from nkf_jax.filters.lookup import make_filter, make_layout
from nkf_jax.filters.protocol import Cues, Frame, Output
from nkf_jax.networks.statistics import Statistics
from nkf_jax.training.sampling import sample_bins
from nkf_jax.weights.find import find_model
from nkf_jax.weights.load import load_model
from tests.helpers import MODELS, complex_normal, quick_jit

SMALL = {"window": 8, "hop": 2}


def run_filter(config, params, ref, mic):
    filter_ = make_filter(config, make_layout(config))
    wrap = (lambda x: Planes.of(jnp.asarray(x))) if np.iscomplexobj(ref) else jnp.asarray
    scan = quick_jit(lambda params, frames: protocol.scan(filter_, params, filter_.init(), frames))
    state, output = scan(params, Frame(wrap(ref), wrap(mic), Cues(*jnp.zeros((3, len(ref))))))
    return state, output.filtered.to_complex() if np.iscomplexobj(ref) else output.filtered


def numpy_nkf(params, ref, mic, taps, layers, mix):
    def dense(name, x):
        w, b = params[name]["kernel"], params[name]["bias"]
        return w @ x + b if mix else w.real @ x.real + 1j * (w.imag @ x.imag) + b

    def prelu(name, x):
        slope = params[name]["slope"]
        return sum(u * np.where(v > 0, v, slope * v) for u, v in ((1, x.real), (1j, x.imag)))

    def gru(layer, part, x, h):
        w = {k: part(v) for k, v in params[f"gru_{layer}"].items()}
        xr, xz, xn = np.split(w["input_kernel"] @ x + w["input_bias"], 3)
        hr, hz, hn = np.split(w["hidden_kernel"] @ h + w["hidden_bias"], 3)
        z = expit(xz + hz)
        return (1 - z) * np.tanh(xn + expit(xr + hr) * hn) + z * h

    x = h = change = np.zeros(taps, complex)
    g, out = np.zeros((layers, 2, 2, params["gru_0"]["hidden_kernel"].shape[1])), []
    for sample, heard in zip(ref, mic, strict=True):
        x = np.append(x[1:], sample)
        error = heard - x @ h
        v = prelu("input_prelu", dense("input", np.concatenate([x, [error], change])))
        for n in range(layers):
            for i, weights in enumerate((np.real, np.imag)):
                for j, part in enumerate((v.real, v.imag)):
                    g[n, i, j] = gru(n, weights, part, g[n, i, j])
            v = g[n, 0, 0] - g[n, 1, 1] + 1j * (g[n, 1, 0] + g[n, 0, 1])
        change = dense("gain", prelu("head_prelu", dense("head", v))) * error
        h = h + change
        out.append(heard - x @ h)
    return out


@pytest.mark.parametrize(("taps", "layers", "mix"), [(4, 1, False), (2, 2, True)])
def test_nkf_matches_algorithm_1(taps, layers, mix):
    network = {"name": "complex_gru", "width": 5, "hidden": 3, "layers": layers, "mix_parts": mix}
    config = {"filter": "nkf", "taps": taps, "network": network, **SMALL}
    params = quick_jit(make_filter(config, make_layout(config)).init_params)(jax.random.key(0))
    params = jax.tree.map(np.asarray, params)
    params["gain"]["kernel"] = params["gain"]["kernel"] * 30
    ref, mic = complex_normal(np.random.default_rng(0), 2, 12, 5)
    out = run_filter(config, params, ref, mic)[1]
    expected = [numpy_nkf(params, ref[:, k], mic[:, k], taps, layers, mix) for k in range(5)]
    assert np.abs(out - mic).max() > 0.1
    np.testing.assert_allclose(out.T, expected, atol=1e-4)


def test_tfdkf_matches_a_textbook_kalman_filter():
    a, noise_memory, path_memory, floor = 0.98, 0.6, 0.8, 0.2
    config = {"filter": "tfdkf", "transition": a, "initial_variance": 2.0, "floor": floor, **SMALL}
    config |= {"noise_memory": noise_memory, "path_memory": path_memory}
    ref, mic = complex_normal(np.random.default_rng(0), 2, 60, 5)
    out = run_filter(config, {}, ref, mic)[1]
    for k in range(5):
        observation, h = np.zeros((1, 4), complex), np.zeros((4, 1), complex)
        covariance, moment, noise = 2 * np.eye(4), np.zeros((4, 4)), 0.0
        for t in range(60):
            observation = np.append(observation[:, 1:], [[ref[t, k]]], axis=1)
            moment = path_memory * moment + (1 - path_memory) * h @ h.conj().T
            h, covariance = a * h, a**2 * covariance + (1 - a**2) * (moment + floor * np.eye(4))
            error = mic[t, k] - observation @ h
            noise = noise_memory * noise + (1 - noise_memory) * abs(error) ** 2
            innovation = observation @ covariance @ observation.conj().T + noise
            gain = covariance @ observation.conj().T @ np.linalg.inv(innovation)
            h, covariance = h + gain @ error, (np.eye(4) - gain @ observation) @ covariance
            assert out[t, k] == pytest.approx((mic[t, k] - observation @ h).item(), abs=1e-3)


def test_kalman_update_equals_the_information_form():
    rng = np.random.default_rng(2)
    root, taps = complex_normal(rng, 5, 5), complex_normal(rng, 5)
    prior = root @ root.conj().T + np.eye(5, dtype=np.float32)
    stored = Planes.of(jnp.asarray(prior.T))
    direction, variance = kalman.project(stored, Planes.of(jnp.asarray(taps)))
    gain, updated = kalman.condition(stored, direction, variance + 0.5)
    posterior = np.linalg.inv(np.linalg.inv(prior) + np.outer(taps.conj(), taps) / 0.5)
    np.testing.assert_allclose(updated.to_complex().T, posterior, atol=1e-3)
    np.testing.assert_allclose(gain.to_complex(), posterior @ taps.conj() / 0.5, atol=1e-3)


def test_the_learned_update_matches_the_documented_equations():
    rng = np.random.default_rng(0)
    frames, early, late, root = (
        complex_normal(rng, *shape) for shape in ((7,), (3,), (2,), (3, 3))
    )
    early, late, covariance, mic = 0.2 * early, 0.1 * late, root @ root.conj().T, 0.7 - 0.4j
    ref_power, mic_power, out_recent, late_variance = 4.0, 2.25, 0.3, np.array([0.2, 0.1])
    q, late_q, w, r, decay, a = 0.05, 0.02, 0.1, 0.8, 0.9, 0.95
    profile = {"path": np.float32([0, -1, -2]), "tail": np.float32([-1, -3])}

    x, h = frames[[0, 1, 2, 4, 6]], np.concatenate([early, late])
    unit_x, unit_h = x / ref_power**0.5, h * (ref_power / mic_power) ** 0.5
    noise = np.concatenate([q * np.exp(profile["path"]), late_q * np.exp(profile["tail"])])
    kept = scipy.linalg.block_diag(np.ones((3, 3)), np.eye(2))
    p = decay * scipy.linalg.block_diag(covariance, np.diag(late_variance)) + np.diag(noise)
    p += w * np.outer(unit_h, unit_h.conj()) * kept
    error = mic - a * x @ h
    observation = r * (abs(error) ** 2 + out_recent) / mic_power
    total = (unit_x @ p @ unit_x.conj()).real + observation
    gain = p @ unit_x.conj() / total
    p -= total * np.outer(gain, gain.conj())

    def planes(z):
        return Planes.of(jnp.asarray(z, jnp.complex64))

    one = jnp.ones(())
    powers = Powers(
        Level(ref_power * one, one), Level(mic_power * one, one), *[out_recent * one] * 4
    )
    statistics = Statistics(*jnp.array([q, late_q, w, r, decay, a]))
    stored = kalman.stored(planes(covariance.T))
    state = belief.Belief(planes(early), stored, planes(late), jnp.array(late_variance))
    prediction = belief.predict(state, belief.Taps(3, 2), planes(frames[:, None]), powers)
    state = belief.time_update(
        state, statistics, jax.tree.map(jnp.asarray, profile), prediction, lax.stop_gradient
    )
    state, posterior = belief.measurement_update(
        state, a * one, r * one, prediction, planes(mic), out_recent * one, lax.stop_gradient
    )
    path = np.concatenate([state.path.to_complex(), state.tail.to_complex()])
    np.testing.assert_allclose(path, a * h + gain * error / ref_power**0.5, atol=1e-3)
    np.testing.assert_allclose(
        kalman.restored(state.covariance).to_complex().T, p[:3, :3], atol=1e-3
    )
    np.testing.assert_allclose(state.tail_variance, np.diag(p)[3:].real, atol=1e-4)
    np.testing.assert_allclose(posterior.out.to_complex(), error * observation / total, atol=1e-3)


def test_meta_af_matches_its_published_description():
    config, rng = (
        {"filter": "meta_af", "hop": 4, "partitions": 2, "hidden": 3},
        np.random.default_rng(0),
    )
    shapes = jax.eval_shape(make_filter(config, make_layout(config)).init_params, jax.random.key(0))
    params = jax.tree.map(lambda x: rng.normal(0, 0.6, x.shape).astype(np.float32), shapes)
    ref, mic = rng.standard_normal((2, 9, 4), np.float32)

    def each_part(function, z):
        return function(z.real) + 1j * function(z.imag)

    def times(a, b):
        return a.real * b.real + 1j * a.imag * b.imag

    def linear(layer, z):
        bias = np.reshape(layer.get("bias", [0, 0]), (2, -1, 1))
        return (layer["real"] + 1j * layer["imag"]) @ z + bias[0] + 1j * bias[1]

    def gru(layer, h, z):
        def gate(name, memory):
            return linear(layer[f"{name}_input"], z) + linear(layer[f"{name}_memory"], memory)

        reset, update = (each_part(expit, gate(name, h)) for name in ("reset", "update"))
        candidate = each_part(np.tanh, gate("candidate", times(reset, h)))
        return candidate + times(update, h - candidate)

    response, memory, expected = np.zeros((2, 4)), np.zeros((2, 3, 5), complex), []
    for t in range(9):
        past = np.r_[np.zeros(8), ref[: t + 1].ravel()]
        echo = np.convolve(past, response.ravel())[len(past) - 4 : len(past)]
        expected.append(mic[t] - echo)
        x = np.fft.rfft([past[-8:], past[-12:-4]])
        y, e, d = (np.fft.rfft([np.r_[np.zeros(4), v]] * 2) for v in (mic[t], expected[-1], echo))
        z = np.concatenate([-x.conj() * e, x, y, e, d])
        z = each_part(
            lambda v: np.maximum(v, 0),
            linear(params["input"], np.log1p(abs(z)) * np.exp(1j * np.angle(z))),
        )
        for n in range(2):
            z = memory[n] = gru(params[f"gru_{n}"], memory[n], z)
        z = linear(
            params["update"], each_part(lambda v: np.maximum(v, 0), linear(params["head"], z))
        )
        response = response + np.fft.irfft(-0.01 * z)[:, :4]
    assert abs(np.array(expected) - mic).max() > 0.05
    np.testing.assert_allclose(run_filter(config, params, ref, mic)[1], expected, atol=1e-4)


def test_pnlms_matches_a_sample_loop():
    config = {"filter": "pnlms", "hop": 4, "taps": 6, "step_size": 0.5, "proportion_floor": 0.1}
    config |= {"error_weight": 0.3, "error_seconds": 5 / 16000}
    ref, mic = np.random.default_rng(0).standard_normal((2, 40)).astype(np.float32)
    out = run_filter(config, {}, ref.reshape(-1, 4), mic.reshape(-1, 4))[1].ravel()
    x, h, power = np.zeros(6), np.zeros(6), 0.0
    for t in range(40):
        if t % 4 == 0:
            g = np.maximum(abs(h), 0.1 * max(abs(h).max(), 0.01))
            g /= g.mean()
        x = np.append(ref[t], x[:-1])
        error = mic[t] - x @ h
        power = 0.8 * power + 0.2 * error**2
        h = h + 0.5 * g * x * error / (g @ x**2 + 0.3 * 6 * power)
        assert out[t] == pytest.approx(error, abs=1e-4)


def test_pfdkf_identifies_a_linear_convolution():
    rng = np.random.default_rng(0)
    ref, response = rng.standard_normal(4800, np.float32), rng.standard_normal(32, np.float32) / 6
    mic = np.convolve(ref, response)[:4800]
    config = {"filter": "pfdkf", "hop": 8, "transition": 0.99999, "floor": 0.1}
    state = run_filter(config, {}, ref.reshape(-1, 8), mic.reshape(-1, 8))[0]
    np.testing.assert_allclose(
        np.fft.irfft(state.echo_path.to_complex())[:, :8].ravel(), response, atol=2e-3
    )


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("rate", [16000, 44100])
def test_step_keeps_the_shapes_of_state_and_frame(name, rate):
    model = load_model(name)
    layout = make_layout(model.config, rate)
    filter_ = make_filter(model.config, layout)
    signal = Planes.zeros(layout.bins) if layout.bins else jnp.zeros(layout.hop)
    before = jax.eval_shape(lambda: (filter_.init(), Output(signal, signal)))
    after = jax.eval_shape(
        filter_.step, model.params, before[0], Frame(signal, signal, Cues.none())
    )
    assert jax.tree.structure(before) == jax.tree.structure(after)
    for a, b in zip(jax.tree.leaves(before), jax.tree.leaves(after), strict=True):
        assert (a.shape, a.dtype) == (b.shape, b.dtype)
    assert layout.window / rate <= 0.064


def test_shipped_models_keep_their_sizes():
    assert protocol.count_values(load_model("paper").params) == 5302
    assert load_model("paper").params["gru_0"]["input_kernel"].dtype == np.complex64
    assert protocol.count_values(load_model("default").params) <= 100000
    assert protocol.count_values(load_model("meta-af").params) == 2 * 14340
    assert multiply_adds_per_second(Request(find_model("default"), 16000, 1, True)) <= 70e6


def test_band_means_of_sampled_bins_match_those_of_all_bins():
    layout = make_layout(config := {"filter": "tfdkf", "window": 1024, "hop": 256})
    bins = sample_bins(np.random.default_rng(0), 2, 64, config, 2.0).ravel()
    sampled = layout._replace(frequencies=layout.frequencies[bins], scenes=2)
    values = jnp.sqrt(layout.frequencies / 8000)[None]
    full, estimate = (
        make_bands(layout, 8, root_scale).pool(values),
        make_bands(sampled, 8, root_scale).pool(values[:, bins]),
    )
    np.testing.assert_allclose(full[0, 1:-1], np.arange(1, 7) / 7, atol=0.01)
    np.testing.assert_allclose(estimate, np.tile(full, 2), atol=0.02)
