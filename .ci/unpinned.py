"""The main jobs, where only the package is installed. It takes `make demo`'s folder."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import soundfile

import nkf_jax
from nkf_jax.cli import main

demo = Path(sys.argv[1])
ref, mic, near = (soundfile.read(demo / f"demo_{name}.wav")[0] for name in ("ref", "mic", "near"))

for name, flags in {
    "mic.m4a": [], "mic.mp4": [], "mic.webm": [], "mic.mkv": [], "mic.mp3": [], "mic.ogg": [],
    "eight.m4a": ["-af", "pan=7.1|c0=c0|c1=c0"],
    "tagged.mkv": ["-metadata", b"title=\xff\xfe"],
}.items():  # fmt: skip
    subprocess.run(["ffmpeg", "-v", "error", "-i", demo / "demo_mic.wav", *flags, name], check=True)
    assert (
        main(
            [
                "cancel",
                f"-x{demo}/demo_ref.wav",
                f"-y{name}",
                "-oout.wav",
                "--force",
                "--mic-channel=1",
            ]
        )
        == 0
    )
    assert abs(soundfile.info("out.wav").duration - len(mic) / 16000) < 0.2, name

outs = [nkf_jax.cancel(ref, mic, backend=backend) for backend in ("native", "jax")]
assert (outs[0] - near).std() < 0.5 * (mic - near).std(), "echo is left"
assert (outs[0] - outs[1]).std() < 0.01 * mic.std(), "the back ends differ"
nkf_jax.cancel(ref[:999], mic[:999], model="pnlms", backend="native")

small = {
    "base": "default", "phases": (), "steps": 3, "quick_compile": True, "validation.scenes": 1,
    "validation.seconds": 1.0, "data.linear.rooms": ("decaying",), "optimizer.warmup_steps": 0,
    "curriculum.seconds": (1.0,) * 3, "curriculum.scenes": (2,) * 3,
}  # fmt: skip
trained = []
for backend in ("native", "jax"):
    nkf_jax.train(small | {"backend": backend}, backend)
    model = nkf_jax.load(backend)
    trained.append(np.asarray(model.apply(model.params, ref[:16000], mic[:16000])))
assert (trained[0] - trained[1]).std() < 0.1 * trained[0].std(), "the trainings differ"
