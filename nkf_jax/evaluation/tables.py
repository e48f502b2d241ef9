"""Means with 95% intervals, as CSV, Markdown and LaTeX."""

import collections
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.stats

from nkf_jax.evaluation.metrics import LABELS, Scores
from nkf_jax.evaluation.systems import System
from nkf_jax.evaluation.testsets import TestSet
from nkf_jax.files import markup
from nkf_jax.files.storage import write_text

_GROUPS = (
    ("erle", "pesq", "wer"),
    ("aecmos_echo", "aecmos_other", "aecmos_from_start"),
    ("stoi", "sdr", "recovery"),
    ("dnsmos", "false_starts", "level_lost"),
)
CAPTION = (
    "Means with 95% intervals. ERLE and SDR are in dB; echo and other are AECMOS. "
    "(n/N) marks a mean over only n of the N scenes."
)


class Results(NamedTuple):
    systems: list[System]
    test_sets: list[TestSet]
    scores: dict[tuple[str, str], list[Scores]]
    """By the names of system and test set, in the order of the set's cases."""


def mean_and_interval(values: Sequence[float]) -> tuple[float, float]:
    """The half-width is Student's, over scenes, and NaN for a single one."""
    if len(values) < 2:
        return values[0], float("nan")
    quantile = scipy.stats.t.ppf(0.975, len(values) - 1)
    return float(np.mean(values)), float(quantile * scipy.stats.sem(values))


def _cell(scores: list[Scores], metric: str) -> str:
    values = [s.values[metric] for s in scores if metric in s.values]
    text, digits = "–", 3 if metric == "stoi" else 2
    if values:
        mean, interval = mean_and_interval(values)
        text = f"{mean:.{digits}f}" + (f" ± {interval:.{digits}f}" if len(values) > 1 else "")
    return text + (f" ({len(values)}/{len(scores)})" if len(values) < len(scores) else "")


def grids(results: Results) -> list[list[list[str]]]:
    """One table of text cells for each group of metrics, with a header row."""
    tables = []
    for group in _GROUPS:
        columns = [(s.name, m) for s in results.test_sets for m in s.metrics if m in group]
        header = ["System", "Parameters", *(f"{name} {LABELS[m]}" for name, m in columns)]
        rows = [
            [
                system.name,
                f"{system.parameters:,}" if system.parameters else "–",
                *(_cell(results.scores[system.name, name], m) for name, m in columns),
            ]
            for system in results.systems
        ]
        if columns:
            tables.append([header, *rows])
    return tables


def notes(results: Results) -> list[str]:
    """The size of each set, and every scene that went unscored, with its reason."""
    lines = ["Scenes: " + ", ".join(f"{s.name} {len(s.cases)}" for s in results.test_sets) + "."]
    for (system, test_set), scores in results.scores.items():
        counts = collections.Counter(item for s in scores for item in s.problems.items())
        by_reason = collections.defaultdict(list)
        for (metric, reason), count in counts.items():
            by_reason[reason, count].append(LABELS[metric])
        lines += [
            f"Unscored: {system} on {test_set}, {', '.join(names)}, {count} scene(s): {reason}."
            for (reason, count), names in by_reason.items()
        ]
    return lines


def markdown(results: Results) -> str:
    listed = "".join(f"- {markup.markdown_text(line)}\n" for line in notes(results))
    return "\n".join([CAPTION + "\n", *map(markup.table, grids(results)), listed])


def _latex(results: Results) -> str:
    lines = (markup.latex_text(line) + "\n" for line in (CAPTION, *notes(results)))
    return "\n".join([*(markup.table(x, "latex_raw") for x in grids(results)), *lines])


def _per_scene(results: Results) -> list[list[object]]:
    rows: list[list[object]] = [["system", "set", "scene", "movement", *LABELS, "problems"]]
    for system in results.systems:
        for test_set in results.test_sets:
            scores = results.scores[system.name, test_set.name]
            for case, score in zip(test_set.cases, scores, strict=True):
                values = [round(score.values[m], 4) if m in score.values else "" for m in LABELS]
                problems = "; ".join(f"{m}: {reason}" for m, reason in score.problems.items())
                names = system.name, test_set.name, case.name
                rows.append([*names, int(case.movement), *values, problems])
    return rows


def write_tables(results: Results, workdir: Path) -> None:
    write_text(workdir / "scenes.csv", markup.csv_text(_per_scene(results)))
    write_text(workdir / "table.md", markdown(results))
    write_text(workdir / "table.tex", _latex(results))
