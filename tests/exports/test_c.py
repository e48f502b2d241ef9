"""The exported C, as an engineer would build it."""

import subprocess

import numpy as np
import pytest

from nkf_jax.cli import main
from nkf_jax.evaluation.systems import streamed
from tests.helpers import in_room, scene


@pytest.mark.slow
def test_the_example_builds_without_warnings_and_equals_jax(tmp_path):
    assert (
        main(["export", "--format=c", "--model=realtime", "--ref-channels=2", "-o", str(tmp_path)])
        == 0
    )
    assert sorted(path.name for path in tmp_path.iterdir()) == ["example.c", "nkf.c", "nkf.h"]
    assert "#define NKF_LATENCY 319 " in (tmp_path / "nkf.h").read_text()
    flags = "-std=c11", "-O1", "-Wall", "-Wextra", "-pedantic", "-Werror"
    subprocess.run(["cc", *flags, "-c", "nkf.c"], cwd=tmp_path, check=True)
    subprocess.run(["cc", *flags, "example.c", "nkf.o", "-lm"], cwd=tmp_path, check=True)
    symbols = subprocess.check_output(["nm", "nkf.o"], cwd=tmp_path, text=True)
    assert "alloc" not in symbols
    assert not [line for line in symbols.splitlines() if line[17] in "bBC"]

    left, _, right, *_ = scene(2)
    pcm = np.rint(
        np.stack([left, right, in_room(left, 80) + in_room(right, 81, 1)], 1) * 32768
    ).astype("<i2")
    out = np.frombuffer(subprocess.check_output(tmp_path / "a.out", input=pcm.tobytes()), "<i2")
    expected = streamed(pcm[:, :2] / 32768, pcm[:, 2] / 32768, model="realtime", backend="jax")
    assert len(out) == len(expected)
    np.testing.assert_allclose(out[:-320] / 32768, expected[:-320], atol=1e-4)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--model=paper", "--ref-channels=2"], "--ref-channels"),
        (["--model=best"], "unknown model"),
        (["--prefix=a; b"], "--prefix must be"),
        (["--format=onnx", "--prefix=a"], "only for --format c"),
        (["--format=wheel", "--machine=mips"], "--machine must be"),
        (["--model=pnlms", "--denoise"], "no denoiser"),
    ],
)
def test_a_refused_export_writes_nothing(tmp_path, capsys, flags, message):
    assert main(["export", "--format=c", *flags, "-o", str(tmp_path / "out")]) == 1
    assert message in capsys.readouterr().err
    assert not any(tmp_path.iterdir())


@pytest.mark.slow
def test_two_exports_with_prefixes_link_into_one_program(tmp_path):
    for prefix, model in (("slow", "pfdkf"), ("Quick2", "pnlms")):
        flags = f"--prefix={prefix}", f"--model={model}", f"--sample-rate={len(prefix) * 2000}"
        assert main(["export", "--format=c", *flags, "-o", str(tmp_path)]) == 0
    (tmp_path / "both.c").write_text("""
        #include "slow.h"
        #include "Quick2.h"
        int main(void) {
            slow_readings (*status)(const void *) = slow_status;
            int differ = slow_state_size() != Quick2_state_size();
            return !(status && differ && SLOW_SAMPLE_RATE == 8000 && QUICK2_SAMPLE_RATE == 12000);
        }
    """)
    subprocess.run(["cc", "both.c", "slow.c", "Quick2.c", "-lm"], cwd=tmp_path, check=True)
    subprocess.run(["cc", "-c", "example.c"], cwd=tmp_path, check=True)
    assert subprocess.run([tmp_path / "a.out"]).returncode == 0
