"""What `make demo` does."""

from pathlib import Path

import numpy as np

from nkf_jax.data.example import INTERRUPTION_SECONDS, demo_scene, with_colleague
from nkf_jax.data.sources import SCENE_RATE
from nkf_jax.dsp.erle import erle
from nkf_jax.files import markup, plotting
from nkf_jax.files.audio_out import write_whole
from nkf_jax.files.storage import make_folder, write_text
from nkf_jax.runtime.part_names import DENOISER, ISOLATOR
from nkf_jax.runtime.recording import cancel
from nkf_jax.weights.find import find_model
from nkf_jax.weights.load import can_have

_PAGE = Path(__file__).with_name("page.html")
_ABOUT = (
    f"An agent speaks through a loudspeaker, and after {INTERRUPTION_SECONDS:g} seconds the user "
    "breaks in. The room has a fan, a keyboard and a colleague. All voices are synthetic."
)
_CAPTIONS = {
    "mic": "Before: the microphone",
    "out": "After: without the echo",
    "denoised": "After: without the noise too",
    "isolated": "After: without the colleague too",
    "ref": "The reference: what the loudspeaker played",
    "near": "The room with no echo, for comparison",
}


def run_demo(folder: Path, model: str) -> None:
    scene = with_colleague(demo_scene())
    signals = {"ref": scene.ref, "mic": scene.mic, "near": scene.near}
    signals["out"] = cancel(scene.ref, scene.mic, model=model)
    if can_have(find_model(model), DENOISER):
        signals["denoised"] = cancel(scene.ref, scene.mic, model=model, denoise=True)
    if can_have(find_model(model), ISOLATOR):
        signals["isolated"] = cancel(scene.ref, scene.mic, model=model, isolate=True)
    make_folder(folder)
    for name, signal in signals.items():
        write_whole(folder / f"demo_{name}.wav", signal, SCENE_RATE, "PCM_16")
    shown = {name: caption for name, caption in _CAPTIONS.items() if name in signals}
    panels = {shown[name]: signals[name] for name in shown if name not in ("ref", "near")}
    plotting.save(plotting.spectrograms(panels, SCENE_RATE), folder / "before_after.png")
    players = {caption: f"demo_{name}.wav" for name, caption in shown.items()}
    section = "Sounds and spectrograms", "before_after.png", players
    page = markup.page(_PAGE, title="Before and after", caption=_ABOUT, sections=[section])
    write_text(folder / "index.html", page)
    cut = [round(INTERRUPTION_SECONDS * SCENE_RATE)]
    alone, both = map(erle, np.split(scene.echo, cut), np.split(signals["out"] - scene.near, cut))
    print(f"Echo removed: {alone:.1f} dB with the far end alone, {both:.1f} dB while both talk")
    print(f"To hear it, open {folder / 'index.html'}")
