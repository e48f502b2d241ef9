import jax.numpy as jnp
import numpy as np
import pytest
import soundfile
from ml_collections import ConfigDict

import nkf_jax
from nkf_jax import cancel
from nkf_jax.dsp.erle import erle
from nkf_jax.evaluation import stress
from nkf_jax.files.samples import resample
from tests.helpers import DATA, MODELS, RELEASED, needs_data, ratio, scene, speech

REF, ECHO, NEAR, *_ = scene()
MIC = ECHO + NEAR


@needs_data
@pytest.mark.parametrize(("subset", "name"), [("dt", "test99"), ("dt-epc", "test199")])
def test_parity_with_the_authors_program(subset, name):
    folder = DATA / "published" / subset / "scenes"
    ref, mic = (
        np.pad(soundfile.read(folder / f"{name}_{r}.flac")[0], 1024) for r in ("ref", "mic")
    )
    expected = soundfile.read(DATA / "released" / f"{subset}-{name}_expected.wav")[0]
    np.testing.assert_allclose(cancel(ref, mic, model=RELEASED, delay=0), expected, atol=1e-4)


@needs_data
def test_a_clipped_microphone_gives_no_blast():
    (path,) = (DATA / "aec-challenge" / "fullband").glob("QFkrZ*_mic.flac")
    (mic, rate), ref = soundfile.read(path), soundfile.read(str(path).replace("_mic", "_lpb"))[0]
    assert stress.loudest_second(mic, cancel(ref, mic, rate, RELEASED), rate) < 3


@pytest.mark.parametrize(
    "model",
    [pytest.param(x, marks=[pytest.mark.slow] * (x in ("meta-af", "default-2"))) for x in MODELS],
)
def test_every_model_removes_echo(model):
    assert erle(ECHO[16000:], cancel(REF, ECHO, model=model)[16000:]) > 12
    assert erle(ECHO[16000:], (cancel(REF, MIC, model=model) - NEAR)[16000:]) > 4


@pytest.mark.parametrize("model", MODELS)
def test_a_silent_reference_leaves_the_microphone_alone(model):
    np.testing.assert_allclose(cancel(0 * REF, MIC[:-77], model=model), MIC[:-77], atol=1e-6)


@pytest.mark.parametrize("model", MODELS)
def test_awkward_signals_give_finite_output_and_no_blast(model):
    square = np.sign(REF)
    for ref, mic in [
        (REF[:0], MIC[:0]),
        (REF[:1], MIC[:1]),
        (REF[:0], MIC[:300]),
        (0 * REF, 0 * MIC),
        (REF, 0 * MIC),
        (REF + 0.5, MIC - 0.5),
        (square, np.roll(square, 9)),
        (REF * 32768, MIC * 32768),
        (REF * 1e-12, MIC),
    ]:
        out = cancel(ref, mic, model=model)
        assert out.shape == mic.shape
        assert np.isfinite(out).all()
        assert np.square(out).sum() <= 2 * np.square(mic).sum()


@pytest.mark.parametrize("rate", [8000, pytest.param(44100, marks=pytest.mark.slow)])
def test_other_rates_cancel_as_well(rate):
    ref, echo, near = (resample(x, 16000, rate) for x in (REF, ECHO, NEAR))
    score = erle(echo, cancel(ref, echo + near, rate) - near, round(0.064 * rate))
    assert score > erle(ECHO, cancel(REF, MIC) - NEAR) - 3


@pytest.mark.slow
def test_above_8_khz_the_echo_goes_and_the_near_end_stays():
    def wideband(signal):
        """With a copy of itself around 15 kHz."""
        signal = resample(signal, 16000, 44100)
        return signal * (1 + np.cos(2 * np.pi * 15000 / 44100 * np.arange(len(signal))))

    def error(number, suppress):
        ref, _, near = map(wideband, scene(3, number)[:3])
        echo = 0.7 * np.roll(ref, 200)
        residual = cancel(ref, echo + near, 44100, suppress=suppress) - near
        treble = [np.linalg.norm(np.fft.rfft(x[-44100:])[10000:]) for x in (residual, echo, near)]
        return treble[0] / min(treble[1:])

    assert error(0, False) < 0.3
    # The suppressor goes by 6 to 8 kHz, which at times tells nothing of this copy.
    assert np.mean([error(number, True) for number in range(8)]) < 0.3


@pytest.mark.parametrize("model", ["default", "realtime"])
@pytest.mark.slow
def test_above_20_khz_an_echo_goes_and_a_lone_near_end_stays(model):
    ref, near = 0.05 * np.random.default_rng(0).standard_normal((2, 96000))
    echo = 0.5 * np.roll(ref, 200)

    def top(signal):
        return np.abs(np.fft.rfft(signal[-48000:-24000] * np.hanning(24000))[10100:])

    assert ratio(top(echo), top(cancel(ref, echo, 48000, model, delay=0))) > 30
    assert ratio(top(near), top(cancel(0 * ref, near, 48000, model, delay=0) - near)) > 40


def test_array_types_agree():
    integers = [np.rint(x * 32768).astype(np.int16) for x in (REF, MIC)]
    floats = [x / 32768 for x in integers]
    expected = cancel(*floats)
    assert expected.dtype == np.float32
    np.testing.assert_array_equal(cancel(*integers), expected)
    for convert in (np.float32, np.ndarray.tolist, jnp.asarray):
        np.testing.assert_array_equal(cancel(*map(convert, floats)), expected)


@pytest.mark.parametrize(("model", "channels"), [("paper", 2), ("default", 4)])
def test_each_channel_is_cancelled_and_too_many_loudspeakers_are_mixed(model, channels):
    ref, options = np.outer(REF, np.ones(channels)), {"model": model, "delay": 0}
    with pytest.warns(UserWarning, match="mixed down"):
        out = cancel(ref, np.stack([MIC, ECHO], 1), **options)
    np.testing.assert_array_equal(out.T, [cancel(REF, mic, **options) for mic in (MIC, ECHO)])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"mic": np.zeros((2, 1000))}, r"mic has shape \(2, 1000\): expected \(samples,\)"),
        ({"mic": np.zeros((2, 5))}, "mic has shape"),
        ({"ref": 3.0}, "ref has shape"),
        ({"ref": [[1.0], [1.0, 2.0]]}, "ref is not an array"),
        ({"ref": ["a"]}, "ref must hold floats"),
        ({"mic": [0.0, np.nan]}, "mic holds non-finite"),
        ({"mic": [1e300]}, "mic holds samples beyond"),
        ({"sample_rate": 16}, "sample_rate must be"),
        ({"delay": "soon"}, "delay must be"),
        ({"delay": float("nan")}, "delay must be"),
        ({"backend": "gpu"}, "backend must be"),
        ({"model": "nope"}, "unknown model 'nope'"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message) as raised:
        nkf_jax.cancel(**({"ref": REF, "mic": MIC} | arguments))
    assert "\n" not in str(raised.value)


def test_default_ignores_level_and_keeps_the_background_steady():
    scores = stress.level_scores(scene(8), "default")
    assert scores["largest ERLE change, -40 to +90 dB"] < 0.5
    # A bin that is all echo is clipped at the noise's mean power, which takes 2 dB off the noise,
    # and the floor is a minimum, 1 dB under that mean. So with a far end that never pauses, as
    # here, 3 dB cannot hold. Real speech has pauses, and is held to 3 dB below.
    assert abs(scores["background under echo: level"]) < 4
    assert scores["background under echo: deviation"] < 2


def test_default_spares_a_headset_after_its_first_second():
    def kept(ref, near):
        return erle(near[16000:], (cancel(ref, near) - near)[16000:], len(near) - 16000)

    assert min(kept(speech(n, 3), speech(n + 9, 3)) for n in range(8)) > 30
    # Two synthetic voices can hold the same steady pitch, and then do match for a syllable.
    assert np.mean([kept(x.ref, x.near) for x in (scene(3, n) for n in range(8))]) > 30


@needs_data
def test_default_spares_real_speech_on_a_headset_and_its_background():
    folder = str(DATA / "LibriSpeech" / "test-clean")
    config = ConfigDict({"far": folder, "near": folder, "rooms": "white", "seed": 0})
    scenes = [stress.double_talk(config, number, 8) for number in range(8)]
    assert np.mean([erle(s.near, cancel(s.ref, s.near) - s.near, 128000) for s in scenes]) > 30
    assert abs(stress.level_scores(scenes[0], "default")["background under echo: level"]) < 3


def test_suppression_removes_more_of_a_distorted_echo():
    echo = np.tanh(15 * ECHO) / 15
    plain, suppressed = (cancel(REF, echo, delay=0, suppress=flag) for flag in (False, True))
    assert ratio(plain, suppressed) > 3


def test_the_background_stays_steady_under_a_distorted_echo():
    ref, echo, *_ = scene(8)
    noise = 1e-3 * np.random.default_rng(0).standard_normal(len(ref))
    out = cancel(ref, np.tanh(15 * echo) / 15 + noise)[32000:]
    levels = 20 * np.log10(out.reshape(-1, 4000).std(axis=1) / noise.std())
    assert abs(levels.mean()) < 6
    assert levels.std() < 2


def test_default_keeps_its_performance_through_a_long_silence():
    hiss = 1e-5 * np.random.default_rng(0).standard_normal(20 * len(REF))
    ref, echo = (np.concatenate([x, gap, x]) for x, gap in ((REF, hiss), (ECHO, 0 * hiss)))
    near = np.tile(NEAR, 22)
    residual = cancel(ref, echo + near) - near
    assert erle(ECHO, residual[-len(ECHO) :]) > erle(ECHO, residual[: len(ECHO)]) - 3
