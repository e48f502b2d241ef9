"""How models hold up under delays, formats, levels and missing echo."""

import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import soundfile
from ml_collections import ConfigDict

from nkf_jax.data.corpus import speech_source
from nkf_jax.data.rooms import room_source
from nkf_jax.data.scenes import Scene, convolve, make_scene
from nkf_jax.data.sources import SCENE_RATE
from nkf_jax.data.synthetic import coloured_noise
from nkf_jax.dsp.erle import erle
from nkf_jax.dsp.signals import delayed, rms
from nkf_jax.evaluation.systems import split_entry, streamed
from nkf_jax.files import markup
from nkf_jax.files.audio import open_tracks, read_mono
from nkf_jax.files.audio_out import write_whole
from nkf_jax.files.pairs import find_groups
from nkf_jax.files.samples import Signal, fit_length, resample
from nkf_jax.files.storage import make_folder, write_text
from nkf_jax.runtime.recording import cancel

SECONDS, SCORED_SECONDS = 24, 6
Row = dict[str, float]


def _late(signal: Signal, milliseconds: float) -> Signal:
    return delayed(signal, round(milliseconds * SCENE_RATE / 1000))


def _jump(echo: Signal) -> Signal:
    half = len(echo) // 2
    return np.concatenate([_late(echo, 40)[:half], _late(echo, 260)[half:]])


def _drift(echo: Signal, ppm: float) -> Signal:
    return fit_length(resample(echo, SCENE_RATE, SCENE_RATE * (1 + ppm * 1e-6)), len(echo))


TIMINGS: dict[str, Callable[[Signal], Signal]] = {
    "320 ms": lambda echo: _late(echo, 320),
    "900 ms": lambda echo: _late(echo, 900),
    "-60 ms": lambda echo: _late(echo, -60),
    "40 then 260 ms": _jump,
    "+100 ppm": lambda echo: _drift(echo, 100),
    "-100 ppm from 40 ms": lambda echo: _drift(_late(echo, 40), -100),
}
FORMATS = (
    *((".wav", s, SCENE_RATE) for s in ("PCM_U8", "PCM_24", "PCM_32", "FLOAT", "ULAW")),
    (".flac", "PCM_16", SCENE_RATE),
    (".ogg", "VORBIS", SCENE_RATE),
    (".mp3", "MPEG_LAYER_III", SCENE_RATE),
    *((".wav", "PCM_16", rate) for rate in (8000, 22050, 44100, 48000, 96000)),
)


def double_talk(config: ConfigDict, number: int, seconds: int = SECONDS) -> Scene:
    """Both ends talk throughout, equally loud."""
    rng, samples = np.random.default_rng((config.seed, number)), seconds * SCENE_RATE
    ref, near = (speech_source(folder)(rng, samples) for folder in (config.far, config.near))
    echo = convolve(ref, room_source(config.rooms)(rng, 1024))
    return make_scene(ref, echo * rms(ref) / rms(echo), near * rms(ref) / rms(near))


def final_erle(echo: Signal, residual: Signal) -> float:
    return erle(echo[-SCORED_SECONDS * SCENE_RATE :], residual[-SCORED_SECONDS * SCENE_RATE :])


def timing_scores(scene: Scene, model: str) -> Row:
    ref, echo, near = scene[:3]
    row = {"aligned": final_erle(echo, cancel(ref, echo + near, model=model, delay=0) - near)}
    for name, timing in TIMINGS.items():
        moved = timing(echo)
        row[f"file, {name}"] = final_erle(moved, cancel(ref, moved + near, model=model) - near)
        if name != "-60 ms":
            row[f"stream, {name}"] = final_erle(
                moved, streamed(ref, moved + near, model=model) - near
            )
    return row


def format_erle(
    scene: Scene, model: str, suffix: str, subtype: str, rate: int
) -> tuple[float, float]:
    """ERLE through files in one format, and what subtracting the true echo would score there.

    The output is a WAV file, so a lossy codec is applied only once.
    """
    ref, echo, near = (resample(x, SCENE_RATE, rate) for x in scene[:3])
    with tempfile.TemporaryDirectory() as name:
        paths = [Path(name, f"ref{suffix}"), Path(name, f"mic{suffix}"), Path(name, "out.wav")]
        for path, signal in zip(paths, (ref, echo + near), strict=False):
            soundfile.write(path, np.clip(signal, -1, 1), rate, subtype)
        out = cancel(read_mono(paths[0], rate), read_mono(paths[1], rate), rate, model)
        write_whole(paths[2], out, rate, subtype if suffix == ".wav" else "PCM_16")
        mic, out = (fit_length(read_mono(path, rate), len(near)) for path in paths[1:])
    segment = round(1024 * rate / SCENE_RATE)
    return erle(echo, out - near, segment), erle(echo, mic - echo - near, segment)


def format_scores(scene: Scene, model: str) -> Row:
    row = {"16000 Hz PCM_16.wav": format_erle(scene, model, ".wav", "PCM_16", SCENE_RATE)[0]}
    for suffix, subtype, rate in FORMATS:
        name = f"{rate} Hz {subtype}{suffix}"
        row[name], ceiling = format_erle(scene, model, suffix, subtype, rate)
        if ceiling < 35:
            row[f"{name}: exact subtraction"] = ceiling
    return row


def level_scores(scene: Scene, model: str) -> Row:
    ref, echo, near = scene[:3]

    def scaled(ref_db: float, mic_db: float) -> float:
        gain = 10 ** (mic_db / 20)
        out = cancel(ref * 10 ** (ref_db / 20), (echo + near) * gain, model=model)
        return erle(echo, out / gain - near)

    plain = scaled(0, 0)
    changes = [scaled(*levels) - plain for levels in ((-40, 0), (90, 0), (0, -40), (0, 90))]
    noise = coloured_noise(np.random.default_rng(0), len(ref))
    noise *= 0.03 * rms(echo) / rms(noise)
    kept = cancel(ref, echo + noise, model=model)[SCENE_RATE:], noise[SCENE_RATE:]
    out_power, noise_power = (np.square(x[: len(x) // 4096 * 4096]).reshape(-1, 4096) for x in kept)
    background = 10 * np.log10(out_power.mean(axis=1) / noise_power.mean(axis=1))
    return {
        "largest ERLE change, -40 to +90 dB": float(np.abs(changes).max()),
        "near-end SDR with no echo": erle(near, cancel(ref, near, model=model) - near, len(near)),
        "background under echo: level": float(background.mean()),
        "background under echo: deviation": float(background.std()),
    }


def loudest_second(mic: Signal, out: Signal, rate: int) -> float:
    """The most by which any second of output exceeds the microphone, in dB."""
    sums = (np.cumsum(np.square(x, dtype=np.float64))[:: rate // 20] for x in (out, mic))
    out_energy, mic_energy = (total[20:] - total[:-20] + 1e-20 for total in sums)
    return float(10 * np.log10(out_energy / mic_energy).max())


def loudness_scores(folder: Path, model: str) -> Row:
    seconds, wholes = [], []
    for group in find_groups(folder):
        with open_tracks(group.one("mic")) as (track, *_):
            rate = track.sample_rate
        ref, mic = (read_mono(group.one(role), rate) for role in ("ref", "mic"))
        out = cancel(ref, mic, rate, model)
        seconds.append(loudest_second(mic, out, rate))
        wholes.append(20 * np.log10(rms(out) / rms(mic)))
    return {
        f"{len(seconds)} recordings: loudest second over the microphone": max(seconds),
        f"{len(seconds)} recordings: loudest whole output over the microphone": max(wholes),
    }


def stress(config: ConfigDict, workdir: Path) -> None:
    """Writes and prints one table, in dB, of means over the scenes."""
    make_folder(workdir)
    columns: dict[str, Row] = {}
    for name, model in (split_entry(entry, "models") for entry in config.models):
        column = columns[name] = {}
        for scores, seconds in ((timing_scores, SECONDS), (format_scores, 8), (level_scores, 8)):
            rows = [scores(double_talk(config, n, seconds), model) for n in range(config.scenes)]
            column |= {k: float(np.mean([r[k] for r in rows if k in r])) for k in rows[0]}
        if config.recordings:
            column |= loudness_scores(Path(config.recordings), model)
        cells = [[case, *(f"{c[case]:.1f}" for c in columns.values())] for case in column]
        table = markup.table([["Case", *columns], *cells])
        write_text(workdir / "stress.md", table)
    print(table)
