import numpy as np
import onnxruntime
import pytest
import soundfile

from examples import onnx_cancel
from nkf_jax.canceller.stream import Stream
from nkf_jax.cli.arguments import main
from nkf_jax.dsp.signals import fit_length
from nkf_jax.dsp.signals import resample
from tests.helpers import DATA, needs_data, run, scene


def streamed(ref, mic, *arguments):
    stream = Stream(*arguments)
    return np.concatenate([stream.process(ref, mic), stream.flush()])[stream.latency :]


@pytest.mark.parametrize(
    ("model", "rate", "suppress"), [("default", 8000, False), ("paper", 48000, True)]
)
def test_the_exported_step_equals_stream(tmp_path, model, rate, suppress):
    path, flags = str(tmp_path / "m.onnx"), [] if suppress else ["--no-suppress"]
    assert main(["export", "--model", model, "-o", path, f"--sample-rate={rate}", *flags]) == 0
    ref, mic = (
        np.pad(resample(x, 16000, rate), (0, rate // 8)) for x in (scene(1).ref, scene(1).mic)
    )
    out = onnx_cancel.cancel(onnxruntime.InferenceSession(path), ref, mic)
    np.testing.assert_allclose(out, streamed(ref, mic, rate, model, 0, suppress), atol=1e-3)


@needs_data
@pytest.mark.parametrize("model", ["default", "paper"])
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
    expected = streamed(fit_length(ref, len(mic)), mic, 16000, model, 24)
    np.testing.assert_allclose(soundfile.read(tmp_path / "out.wav")[0], expected, atol=1e-3)


def test_a_model_on_plain_samples_is_refused(tmp_path, capsys):
    assert main(["export", "--model=pnlms", "-o", str(tmp_path / "m.onnx")]) == 1
    assert "STFT" in capsys.readouterr().err
    assert not any(tmp_path.iterdir())
