"""Scores every row on every test set, keeping each score as it comes."""

import hashlib
import json
import sys
from pathlib import Path

from ml_collections import ConfigDict
from tqdm.auto import tqdm

from nkf_jax.files import workdirs
from nkf_jax.errors import InputError
from nkf_jax.evaluation import metrics, report, tables, testsets
from nkf_jax.evaluation.batched import batch_size
from nkf_jax.evaluation.metrics import Scores
from nkf_jax.evaluation.systems import System, make_system, split_entry
from nkf_jax.evaluation.tables import Results
from nkf_jax.evaluation.testsets import Case, TestSet


def evaluate(config: ConfigDict, workdir: Path) -> Results:
    """Scores are stored under what they depend on, so a rerun computes only what is new."""
    systems, test_sets = _systems(config), _test_sets(config)
    if config.common_scenes_only:
        test_sets = _common(test_sets, systems)
    with workdirs.exclusive(workdir):
        workdirs.require_kind(workdir, "rows")
        workdirs.write_json(workdir / workdirs.CONFIG_NAME, workdirs.plain(config))
        for test_set in test_sets:
            if config.write_scenes and test_set.name in config.synthetic.subsets:
                testsets.write_scenes(test_set, workdir / "scenes" / test_set.name)
        results = _score_all(systems, test_sets, workdir / "scores.jsonl")
        tables.write_tables(results, workdir)
        report.write_report(results, config.examples, workdir)
    print(tables.markdown(results))
    return results


def _require_unique(key: str, names: list[str]) -> None:
    if not names:
        raise InputError(f"{key}: there are none")
    if repeated := {name for name in names if names.count(name) > 1}:
        raise InputError(f"{key}: {min(repeated)!r} is named twice")


def _systems(config: ConfigDict) -> list[System]:
    released = [f"NKF (authors)={config.released}"] if config.released else []
    systems = [make_system(entry) for entry in (*released, *config.rows, *config.extra_rows)]
    _require_unique("rows", [system.name for system in systems])
    return systems


def _test_sets(config: ConfigDict) -> list[TestSet]:
    sets = testsets.synthetic_sets(config.synthetic)
    if sets and not (config.synthetic.far and config.synthetic.near):
        print("synthetic.far or .near is empty: using speech-like signals", file=sys.stderr)
    for key, aligned in (("aligned_recordings", True), ("recordings", False)):
        for entry in config[key]:
            name, folder = split_entry(entry, key)
            sets += testsets.folder_sets(name, Path(folder), aligned)
    _require_unique("test sets", [test_set.name for test_set in sets])
    return sets


def _common(test_sets: list[TestSet], systems: list[System]) -> list[TestSet]:
    """Leaves out scenes that only some of the rows with outputs for their set have."""
    kept = []
    for test_set in test_sets:
        present = [s for s in systems if any(map(s.identity, test_set.cases))]
        cases = [c for c in test_set.cases if all(s.identity(c) for s in present)]
        if len(cases) < len(test_set.cases):
            share = f"{len(cases)} of {len(test_set.cases)}"
            print(f"{test_set.name}: {share} scenes have every output", file=sys.stderr)
        if cases:
            kept.append(test_set._replace(cases=cases))
    return kept


def _key(system: System, test_set: TestSet, case: Case) -> str:
    parts = [system.identity(case), test_set.name, test_set.aligned, case.name, case.identity]
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:24]


def _score_all(systems: list[System], test_sets: list[TestSet], path: Path) -> Results:
    records = workdirs.read_records(path)
    workdirs.write_records(path, records)
    known = {record["key"]: Scores(*(record[f] for f in Scores._fields)) for record in records}
    size = batch_size()
    with tqdm(desc="scoring", total=sum(len(s.cases) for s in test_sets), unit="scene") as bar:
        for test_set in test_sets:
            for start in range(0, len(test_set.cases), size):
                cases = test_set.cases[start : start + size]
                _score_batch(systems, test_set, cases, known, path)
                bar.update(len(cases))
    scores = {
        (system.name, test_set.name): [known[_key(system, test_set, c)] for c in test_set.cases]
        for system in systems
        for test_set in test_sets
    }
    return Results(systems, test_sets, scores)


def _score_batch(
    systems: list[System],
    test_set: TestSet,
    cases: list[Case],
    known: dict[str, Scores],
    path: Path,
) -> None:
    clips: list[testsets.Clip] = []
    for system in systems:
        keys = [_key(system, test_set, case) for case in cases]
        if all(key in known for key in keys):
            continue
        clips = clips or [case.load() for case in cases]
        for key, clip, out in zip(keys, clips, system.run(test_set, cases, clips), strict=True):
            if isinstance(out, str):
                known[key] = metrics.failed(test_set.metrics, out)
            else:
                known[key] = metrics.score(clip, out, test_set.metrics, test_set.talk)
            workdirs.append_record(path, {"key": key, **known[key]._asdict()})
