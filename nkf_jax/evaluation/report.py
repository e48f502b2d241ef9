"""The ERLE figure, and one HTML page that needs no other file."""

import base64
import io
from pathlib import Path
from typing import Any

import numpy as np
import soundfile

from nkf_jax.data.sources import SCENE_RATE
from nkf_jax.dsp.erle import SEGMENT
from nkf_jax.evaluation import tables
from nkf_jax.evaluation.figures import erle_over_time
from nkf_jax.evaluation.metrics import Scores
from nkf_jax.evaluation.tables import Results
from nkf_jax.evaluation.testsets import CHANGE_POSITION, Case, TestSet
from nkf_jax.files import markup, plotting
from nkf_jax.files.places import Place
from nkf_jax.files.samples import Signal
from nkf_jax.files.storage import write_bytes, write_text

_EXAMPLE_SAMPLES = 12 * SCENE_RATE
_PAGE = Path(__file__).with_name("page.html")


def _mean_curve(scores: list[Scores]) -> np.ndarray:
    curves = np.full((len(scores), max(len(s.curve) for s in scores)), np.nan)
    for row, score in zip(curves, scores, strict=True):
        row[: len(score.curve)] = np.array(score.curve, float)
    return np.ma.masked_invalid(curves).mean(axis=0).filled(np.nan)


def _erle_figure(results: Results) -> Any:
    panels, changes = {}, {}
    for test_set in results.test_sets:
        if "erle" in test_set.metrics:
            panels[test_set.name] = {
                row: _mean_curve(
                    [x for seed in seeds for x in results.scores[seed.name, test_set.name]]
                )
                for row, seeds in results.rows().items()
            }
        if "recovery" in test_set.metrics:
            seconds = len(test_set.cases[0].load().mic) / SCENE_RATE
            changes[test_set.name] = (seconds * CHANGE_POSITION[0], seconds * CHANGE_POSITION[1])
    return erle_over_time(panels, SEGMENT / SCENE_RATE, changes) if panels else None


def _embedded(kind: str, data: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(data).decode()}"


def _playable(signal: Signal) -> str:
    soundfile.write(
        file := io.BytesIO(), np.clip(signal, -1, 1), SCENE_RATE, "PCM_16", format="FLAC"
    )
    return _embedded("audio/flac", file.getvalue())


def _example(results: Results, test_set: TestSet, case: Case) -> tuple[str, str, dict[str, str]]:
    clip = case.load()
    signals = {"Input: reference": clip.mono_ref, "Input: microphone": clip.mic}
    if clip.near is not None:
        signals["Target: near end"] = clip.near
    for row, (system, *_) in results.rows().items():
        (out,) = system.run(test_set, [case], [clip])
        if not isinstance(out, str) and np.isfinite(out).all():
            signals[row] = out
    signals = {name: clip.narrowed(signal)[:_EXAMPLE_SAMPLES] for name, signal in signals.items()}
    picture = plotting.encode(plotting.spectrograms(signals, SCENE_RATE, 3), "jpeg")
    players = {name: _playable(signal) for name, signal in signals.items()}
    return f"{test_set.name}: {case.name}", _embedded("image/jpeg", picture), players


def write_report(results: Results, examples: int, workdir: Place) -> None:
    """Shows the first `examples` scenes of each set."""
    shown = [
        _example(results, s, c) for s in results.test_sets for c in s.cases[: max(examples, 0)]
    ]
    if figure := _erle_figure(results):
        write_bytes(workdir / "erle.png", picture := plotting.encode(figure))
        shown.insert(0, ("ERLE over time", _embedded("image/png", picture), {}))
    page = markup.page(
        _PAGE, title="Results", caption=tables.CAPTION, notes=tables.notes(results),
        tables=[markup.table(grid, "html") for grid in tables.grids(results)], sections=shown,
    )  # fmt: skip
    write_text(workdir / "report.html", page)
