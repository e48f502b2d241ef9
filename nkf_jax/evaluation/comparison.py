"""One table and one plot of quality against cost."""

import functools

import numpy as np

from nkf_jax.data.example import timed_scene
from nkf_jax.data.sources import SCENE_RATE
from nkf_jax.evaluation.benchmark.timing import timed
from nkf_jax.evaluation.figures import side_by_side
from nkf_jax.evaluation.metrics import LABELS
from nkf_jax.evaluation.tables import Results, protocol
from nkf_jax.evaluation.testsets import Clip
from nkf_jax.files import markup, plotting
from nkf_jax.files.places import Place
from nkf_jax.files.storage import write_text

_SHOWN = {
    "double talk": ("aecmos_echo", "aecmos_other"),
    "far end": ("aecmos_from_start", "aecmos_echo"),
    "near end": ("aecmos_other",),
    "": ("pesq", "wer"),
}
_ROUNDS, _TIMED_SECONDS = 3, 10
_COSTS = "Latency (ms)", "Parameters", "Real-time factor"


def _real_time_factors(results: Results) -> list[float]:
    """In interleaved rounds, each system at its best.

    The scene is the benchmark's: a peer's time depends on the signals.
    """
    test_set, scene = results.test_sets[0], timed_scene(_TIMED_SECONDS)
    case, clip = test_set.cases[0], Clip(scene.ref, scene.mic)
    runs = [functools.partial(system.run, test_set, [case], [clip]) for system in results.systems]
    idle = [
        functools.partial(x.idle or (lambda *_: None), scene.ref, scene.mic)
        for x in results.systems
    ]
    whole, binding = np.min(
        [[[*map(timed, x)] for x in (runs, idle)] for _ in range(_ROUNDS)], axis=0
    )
    return ((whole - binding) / _TIMED_SECONDS).tolist()


def _columns(results: Results) -> dict[str, list[float]]:
    columns = {}
    for test_set in results.test_sets:
        for metric in (m for m in _SHOWN[test_set.talk] if m in test_set.metrics):
            scores = (results.scores[system.name, test_set.name] for system in results.systems)
            values = (
                [s.values[metric] for s in row if metric in s.values] or [np.nan] for row in scores
            )
            columns[f"{test_set.name}: {LABELS[metric]}"] = [float(np.mean(row)) for row in values]
    live = np.array([1.0 if system.latency else np.nan for system in results.systems])
    latencies = [1000 * (system.latency or 0) / SCENE_RATE for system in results.systems]
    parameters = [system.parameters or np.nan for system in results.systems]
    costs = (live * latencies).tolist(), parameters, (live * _real_time_factors(results)).tolist()
    return columns | dict(zip(_COSTS, costs, strict=True))


def _text(column: str, value: float) -> str:
    style = {_COSTS[0]: ".0f", _COSTS[1]: ",.0f", _COSTS[2]: ".4f"}.get(column, ".2f")
    return (
        "–"
        if np.isnan(value)
        else format(value, ".1f" if column.endswith(LABELS["wer"]) else style)
    )


def write_comparison(results: Results, workdir: Place) -> str:
    """Returns the table."""
    columns, names = _columns(results), [system.name for system in results.systems]
    texts = {
        column: [_text(column, value) for value in values] for column, values in columns.items()
    }
    table = markup.table([["System", *texts], *map(list, zip(names, *texts.values(), strict=True))])
    table += "\n" + "".join(f"- {markup.markdown_text(line)}\n" for line in protocol(results))
    write_text(workdir / "comparison.md", table)
    plotting.save(side_by_side(names, columns, texts, _COSTS[1:]), workdir / "comparison.png")
    return table
