import numpy as np
import onnxruntime
import pytest
import soundfile

from examples import onnx_cancel
from nkf_jax.cli import main
from nkf_jax.evaluation.systems import streamed
from nkf_jax.files.samples import fit_length, resample
from tests.helpers import DATA, needs_data, run, scene


@pytest.mark.parametrize(
    ("model", "rate", "suppress"),
    [
        ("default", 16000, False),
        pytest.param("realtime", 48000, True, marks=pytest.mark.slow),
        pytest.param("default-1", 16000, True, marks=pytest.mark.slow),
        pytest.param("tfdkf", 48000, True, marks=pytest.mark.slow),
    ],
)
def test_the_exported_step_equals_stream(tmp_path, model, rate, suppress):
    path, flags = str(tmp_path / "m.onnx"), [] if suppress else ["--no-suppress"]
    assert main(["export", "--model", model, "-o", path, f"--sample-rate={rate}", *flags]) == 0
    ref, mic = (
        np.pad(resample(x, 16000, rate), (0, rate // 8)) for x in (scene(1).ref, scene(1).mic)
    )
    out = onnx_cancel.cancel(onnxruntime.InferenceSession(path), ref, mic)
    np.testing.assert_allclose(
        out,
        streamed(ref, mic, sample_rate=rate, model=model, delay=0, suppress=suppress),
        atol=1e-3,
    )


@pytest.mark.slow
@pytest.mark.parametrize("option", ["denoise", "isolate"])
def test_the_exported_step_denoises_as_a_stream_does(tmp_path, option):
    assert main(["export", f"--{option}", "-o", str(tmp_path / "m.onnx")]) == 0
    ref, mic = (np.pad(x, (0, 2000)) for x in (scene(1).ref, scene(1).mic))
    out = onnx_cancel.cancel(onnxruntime.InferenceSession(tmp_path / "m.onnx"), ref, mic)
    np.testing.assert_allclose(out, streamed(ref, mic, delay=0, **{option: True}), atol=1e-3)


@pytest.mark.slow
@needs_data
@pytest.mark.parametrize("model", ["realtime"])
def test_the_example_matches_stream_on_a_real_pair_without_jax(tmp_path, model):
    stem = DATA / "aec-challenge" / "blind2021-doubletalk" / "QtLE7-zrVkmlqiDjKli0kQ_doubletalk"
    files = f"{stem}_lpb.flac", f"{stem}_mic.flac"
    assert main(["export", "--model", model, "-o", str(tmp_path / "m.onnx")]) == 0
    script = (
        "import runpy, sys; sys.modules.update(jax=None, nkf_jax=None, onnx=None);"
        "runpy.run_path('examples/onnx_cancel.py', run_name='__main__')"
    )
    run("-c", script, tmp_path / "m.onnx", *files, tmp_path / "out.wav", "--delay=24")
    ref, mic = (soundfile.read(file)[0] for file in files)
    expected = streamed(fit_length(ref, len(mic)), mic, model=model, delay=24)
    np.testing.assert_allclose(soundfile.read(tmp_path / "out.wav")[0], expected, atol=1e-3)


def test_a_stereo_step_takes_a_spectrum_for_each_loudspeaker(tmp_path):
    assert main(["export", "--ref-channels=2", "-o", str(tmp_path / "m.onnx")]) == 0
    session, rng = onnxruntime.InferenceSession(tmp_path / "m.onnx"), np.random.default_rng(0)
    state = np.zeros(session.get_inputs()[2].shape, np.float32)
    for ref in rng.standard_normal((100, 2, 2, 513), np.float32):
        mic = 0.8 * ref[:, 0] - 0.5 * ref[:, 1]
        out, state = session.run(None, {"ref": ref, "mic": mic, "state": state})
    assert out.std() < 0.01 * mic.std()


def test_a_model_on_plain_samples_is_refused(tmp_path, capsys):
    assert main(["export", "--model=pnlms", "-o", str(tmp_path / "m.onnx")]) == 1
    assert "STFT" in capsys.readouterr().err
    assert not any(tmp_path.iterdir())
