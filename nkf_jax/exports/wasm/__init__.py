"""`--format wasm`: the canceller as WebAssembly, a page that uses it, and an npm package."""

import base64
import io
import json
import re
from importlib import metadata
from pathlib import Path

import soundfile

from nkf_jax.backends.c.compiler import compile_source, require_zig
from nkf_jax.backends.jobs import Request
from nkf_jax.data.example import demo_scene
from nkf_jax.data.sources import SCENE_RATE
from nkf_jax.exports.c import Exported, generate
from nkf_jax.runtime.arguments import USUAL_LIMIT_DB
from nkf_jax.runtime.part_names import DENOISER, ISOLATOR
from nkf_jax.weights.load import can_have

_HERE = Path(__file__).parent
_EXPORTS = "nkf_state_size", "nkf_init", "nkf_process", "nkf_status", "malloc"
_FLAGS = (
    "-target", "wasm32-wasi", "-msimd128", "-O2", "-s", "-mexec-model=reactor",
    *(f"-Wl,--export={name}" for name in _EXPORTS),
)  # fmt: skip


def _module(exported: Exported) -> bytes:
    source = exported.header + exported.source
    return compile_source(require_zig("wasm"), source, _FLAGS, "nkf.wasm")


def _example() -> dict[str, bytes]:
    scene, files = demo_scene(), {}
    for name, signal in (("ref", scene.ref), ("mic", scene.mic)):
        soundfile.write(file := io.BytesIO(), signal, SCENE_RATE, "PCM_16", format="WAV")
        files[f"example_{name}.wav"] = file.getvalue()
    return files


def web_files(request: Request, limit_db: float) -> dict[str, bytes]:
    """`nkf.wasm` is as was asked. For the page's switch, `other.wasm` denoises if that does not."""
    require_zig("wasm")
    exported, has_switch = generate(request, limit_db), can_have(request.file, DENOISER)
    modules = {"nkf.wasm": _module(exported)}
    if has_switch:
        other = request._replace(denoiser="" if request.denoiser else DENOISER)
        modules["other.wasm"] = _module(generate(other, USUAL_LIMIT_DB))
    switch = {"denoises": bool(request.denoiser), "has_switch": has_switch}
    exported.facts.update({name: str(x).lower() for name, x in switch.items()})
    removed = "noise and other voices" if request.denoiser == ISOLATOR else "noise"
    exported.facts.update(removed=removed, version=metadata.version("nkf-jax"))
    kinds = ".html", ".js", ".json", ".ts"
    texts = {x.name: exported.filled(x) for x in sorted(_HERE.iterdir()) if x.suffix in kinds}
    # Bundlers do not follow a worklet's imports.
    worklet = "\n".join(texts[name] for name in ("nkf.js", "resample.js", "worklet.js"))
    texts["worklet.js"] = re.sub(r"(?m)^import .*\n", "", worklet)
    embedded = {
        "WASM": base64.b64encode(modules["nkf.wasm"]).decode(),
        "WORKLET": texts["worklet.js"],
    }
    texts["embedded.js"] = "".join(
        f"export const {k} = {json.dumps(x)};\n" for k, x in embedded.items()
    )
    return modules | _example() | {name: text.encode() for name, text in texts.items()}
