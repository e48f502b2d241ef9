"""The ERLE figure, and one HTML page that needs no other file."""

import base64
import html
import io
from pathlib import Path
from typing import Any

import numpy as np
import soundfile

from nkf_jax.data.sources import SCENE_RATE
from nkf_jax.dsp.erle import SEGMENT
from nkf_jax.evaluation import tables
from nkf_jax.evaluation.metrics import Scores
from nkf_jax.evaluation.tables import Results
from nkf_jax.evaluation.testsets import CHANGE_POSITION, Case, TestSet
from nkf_jax.files import plotting
from nkf_jax.files.samples import Signal
from nkf_jax.files.storage import write_text

_EXAMPLE_SAMPLES = 12 * SCENE_RATE
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 1150px; margin: 2em auto; padding: 0 1em }
img { max-width: 100% }
.wide { overflow-x: auto; margin: 1.5em 0 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: 14px }
th, td { padding: .3em .7em; text-align: right; border-bottom: 1px solid #ddd }
td { white-space: nowrap }
th:first-child, td:first-child { text-align: left }
h3 { overflow-wrap: anywhere }
.players { display: grid; grid-template-columns: repeat(auto-fill, minmax(260px, 1fr)); gap: 1em }
figure { margin: 0 }
audio { width: 100% }
"""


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
                system.name: _mean_curve(results.scores[system.name, test_set.name])
                for system in results.systems
            }
        if "recovery" in test_set.metrics:
            seconds = len(test_set.cases[0].load().mic) / SCENE_RATE
            changes[test_set.name] = (seconds * CHANGE_POSITION[0], seconds * CHANGE_POSITION[1])
    return plotting.erle_over_time(panels, SEGMENT / SCENE_RATE, changes) if panels else None


def _embedded(kind: str, data: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(data).decode()}"


def _image(figure: Any, description: str, kind: str) -> str:
    source = _embedded(f"image/{kind}", plotting.encode(figure, kind))
    return f'<img alt="{description}" src="{source}">'


def _player(name: str, signal: Signal) -> str:
    buffer = io.BytesIO()
    soundfile.write(buffer, np.clip(signal, -1, 1), SCENE_RATE, "PCM_16", format="FLAC")
    source = _embedded("audio/flac", buffer.getvalue())
    return (
        f"<figure><figcaption>{html.escape(name)}</figcaption>"
        f'<audio controls preload="metadata" src="{source}"></audio></figure>'
    )


def _table(grid: list[list[str]]) -> str:
    def row(cells: list[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(c)}</{tag}>" for c in cells) + "</tr>"

    body = row(grid[0], "th") + "".join(row(cells, "td") for cells in grid[1:])
    return f'<div class="wide"><table>{body}</table></div>'


def _example(results: Results, test_set: TestSet, case: Case) -> str:
    clip = case.load()
    signals = {"Input: reference": clip.mono_ref, "Input: microphone": clip.mic}
    if clip.near is not None:
        signals["Target: near end"] = clip.near
    for system in results.systems:
        (out,) = system.run(test_set, [case], [clip])
        if not isinstance(out, str) and np.isfinite(out).all():
            signals[system.name] = out
    signals = {name: signal[:_EXAMPLE_SAMPLES] for name, signal in signals.items()}
    picture = _image(plotting.spectrograms(signals, SCENE_RATE, 3), "Spectrograms", "jpeg")
    players = "".join(_player(name, signal) for name, signal in signals.items())
    title = html.escape(f"{test_set.name}: {case.name}")
    return f'<h3>{title}</h3>{picture}<div class="players">{players}</div>'


def write_report(results: Results, examples: int, workdir: Path) -> None:
    """Shows the first `examples` scenes of each set."""
    parts = ["<h1>Echo cancellation results</h1>", f"<p>{html.escape(tables.CAPTION)}</p>"]
    parts += map(_table, tables.grids(results))
    parts += ["<ul>", *(f"<li>{html.escape(line)}</li>" for line in tables.notes(results)), "</ul>"]
    if figure := _erle_figure(results):
        plotting.save(figure, workdir / "erle.png")
        parts += ["<h2>ERLE over time</h2>", _image(figure, "ERLE over time", "png")]
    if examples > 0:
        parts.append("<h2>Examples</h2>")
        parts += [_example(results, s, c) for s in results.test_sets for c in s.cases[:examples]]
    head = (
        '<!doctype html><html lang="en"><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>nkf-jax results</title><style>{_STYLE}</style>"
    )
    write_text(workdir / "report.html", "\n".join([head, *parts, "</html>\n"]))
