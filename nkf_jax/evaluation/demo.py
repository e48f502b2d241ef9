"""What `make demo` does."""

from pathlib import Path

import numpy as np

from nkf_jax.canceller.recording import cancel
from nkf_jax.data.example import demo_scene
from nkf_jax.data.sources import SCENE_RATE
from nkf_jax.dsp.erle import erle
from nkf_jax.files import plotting
from nkf_jax.files.audio_out import write_whole
from nkf_jax.files.storage import make_folder


def run_demo(folder: Path, model: str) -> None:
    scene = demo_scene()
    ref, echo, near, mic = (*scene[:3], scene.mic)
    out = cancel(ref, mic, model=model)
    make_folder(folder)
    for name, signal in {"ref": ref, "mic": mic, "near": near, "out": out}.items():
        write_whole(folder / f"demo_{name}.wav", signal, SCENE_RATE, "PCM_16")
    panels = {"Before: the microphone": mic, "After: the output": out, "The near end alone": near}
    plotting.save(plotting.spectrograms(panels, SCENE_RATE), folder / "before_after.png")
    alone, both = map(erle, np.array_split(echo, 2), np.array_split(out - near, 2))
    print(f"ERLE: {alone:.1f} dB with the far end alone, {both:.1f} dB in double talk")
    print(f"Listen to demo_mic.wav and demo_out.wav, and see before_after.png, in {folder}")
