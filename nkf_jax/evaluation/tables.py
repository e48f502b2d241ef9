"""Means with 95% intervals, as CSV, Markdown and LaTeX."""

import collections
import itertools
from typing import NamedTuple

import numpy as np

from nkf_jax.data.sources import SCENE_RATE
from nkf_jax.evaluation.intervals import Values, paired, pooled
from nkf_jax.evaluation.metrics import LABELS, Scores
from nkf_jax.evaluation.systems import System
from nkf_jax.evaluation.testsets import TestSet
from nkf_jax.files import markup
from nkf_jax.files.places import Place
from nkf_jax.files.storage import write_text

_GROUPS = (
    ("erle", "pesq", "wer", "false_interruptions"),
    ("aecmos_echo", "aecmos_other", "aecmos_from_start"),
    ("stoi", "sdr", "recovery"),
    ("convergence", "misalignment"),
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
    baseline: str = ""

    def rows(self) -> dict[str, list[System]]:
        """Each with its seeds."""
        return {x.row: [y for y in self.systems if y.row == x.row] for x in self.systems}

    def values(self, row: str, test_set: str, metric: str) -> Values:
        each = (self.scores[system.name, test_set] for system in self.rows()[row])
        return np.array([[x.values.get(metric, np.nan) for x in scores] for scores in each])

    def means(self) -> dict[str, dict[str, dict[str, float]]]:
        def of(row: str, each: TestSet) -> dict[str, float]:
            return {name: pooled(self.values(row, each.name, name)).mean for name in each.metrics}

        return {row: {each.name: of(row, each) for each in self.test_sets} for row in self.rows()}


def _cell(results: Results, row: str, test_set: str, metric: str, is_paired: bool) -> str:
    values, digits = results.values(row, test_set, metric), 3 if metric == "stoi" else 2
    found = (
        paired(values, results.values(results.baseline, test_set, metric))
        if is_paired
        else pooled(values)
    )
    text = f"{found.mean:{'+' * is_paired}.{digits}f}" if found.scenes else "–"
    if found.scenes > 1:
        text += f" ± {found.half_width:.{digits}f}"
        text += is_paired * (
            " (p < 0.001)" if found.p_value < 1e-3 else f" (p = {found.p_value:.3f})"
        )
    return text + f" ({found.scenes}/{values.shape[1]})" * (found.scenes < values.shape[1])


def grids(results: Results) -> list[list[list[str]]]:
    """One table of text cells for each group of metrics, and then the same less the baseline."""
    tables, rows = [], results.rows()
    for is_paired, group in itertools.product((False, True)[: 1 + bool(results.baseline)], _GROUPS):
        columns = [(s.name, m) for s in results.test_sets for m in s.metrics if m in group]
        corner = f"Less {results.baseline}" if is_paired else "System"
        header = [corner, "Parameters", *(f"{name} {LABELS[m]}" for name, m in columns)]
        body = [
            [
                row + f" ({len(seeds)} seeds)" * (len(seeds) > 1),
                f"{seeds[0].parameters:,}" if seeds[0].parameters else "–",
                *(_cell(results, row, *column, is_paired) for column in columns),
            ]
            for row, seeds in rows.items()
            if not (is_paired and row == results.baseline)
        ]
        if columns and body:
            tables.append([header, *body])
    return tables


def protocol(results: Results) -> list[str]:
    lines = []
    for each in results.test_sets:
        rate, delay = (
            f"{each.rate // 1000} kHz",
            "aligned" if each.aligned else "with the delay to be found",
        )
        opinion = f" AECMOS is its {rate} model, on the challenge's part of each clip." * bool(
            each.talk
        )
        lines.append(
            f"{each.name}: {len(each.cases)} scene(s), {delay}, run and scored at {rate}.{opinion}"
        )
    narrow = [row for row, seeds in results.rows().items() if seeds[0].is_narrow]
    if narrow and any(each.rate != SCENE_RATE for each in results.test_sets):
        lines.append(f"These run at 16 kHz on every set: {'; '.join(narrow)}.")
    return lines


def notes(results: Results) -> list[str]:
    """The protocol, and every scene that went unscored, with its reason."""
    lines = protocol(results)
    if any(len(seeds) > 1 for seeds in results.rows().values()):
        lines.append("Where a row has several seeds, its intervals cover both scenes and seeds.")
    if results.baseline:
        lines.append(
            "Differences are paired by scene. p is of a two-sided t-test, "
            "with no correction for the number of tests."
        )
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


def write_tables(results: Results, workdir: Place) -> None:
    write_text(workdir / "scenes.csv", markup.csv_text(_per_scene(results)))
    write_text(workdir / "table.md", markdown(results))
    write_text(workdir / "table.tex", _latex(results))
