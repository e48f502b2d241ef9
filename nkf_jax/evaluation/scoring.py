"""Scores every row on every test set, keeping each score as it comes."""

import hashlib
import json
import sys
from pathlib import Path

import numpy as np
from ml_collections import ConfigDict
from tqdm.auto import tqdm

from nkf_jax.backends.cache import package_digest
from nkf_jax.data.corpus import Corpus
from nkf_jax.errors import InputError
from nkf_jax.evaluation import metrics, report, tables, testsets
from nkf_jax.evaluation.batched import batch_size
from nkf_jax.evaluation.comparison import write_comparison
from nkf_jax.evaluation.metrics import Scores
from nkf_jax.evaluation.noisy_sets import noisy_sets
from nkf_jax.evaluation.recordings import folder_sets
from nkf_jax.evaluation.systems import System, make_system, split_entry
from nkf_jax.evaluation.tables import Results
from nkf_jax.evaluation.testsets import Case, Clip, TestSet
from nkf_jax.evaluation.voice_sets import voice_sets
from nkf_jax.evaluation.words import recogniser_name
from nkf_jax.files import workdirs
from nkf_jax.files.places import Place
from nkf_jax.runtime.arguments import check_backend
from nkf_jax.training.devices import announce_devices
from nkf_jax.training.schema import filled

SCHEMA = {
    "rows": tuple, "extra_rows": (), "released": "", "dtln": "", "gtcrn": "", "known_talkers": "",
    "recordings": (), "aligned_recordings": (), "common_scenes_only": False, "side_by_side": False,
    "write_scenes": False, "examples": 1, "backend": "auto", "baseline": "",
    "synthetic.far": "", "synthetic.near": "", "synthetic.rooms": "image", "synthetic.seed": 0,
    "synthetic.room_samples": 1024, "synthetic.subsets": (), "synthetic.scenes": 0,
    "synthetic.seconds": 8.0, "synthetic.misalignment": False,
    "voices.speech": "", "voices.rooms": "", "voices.below_db": 10.0, "voices.scenes": 0,
    "noisy.pairs": "", "noisy.sounds": "", "noisy.speech": "", "noisy.snr_db": 8.0,
    "noisy.scenes": 40, "noisy.clean": (),
}  # fmt: skip


def plan(config: ConfigDict) -> tuple[ConfigDict, list[System], list[TestSet]]:
    scores_noise, config = "noisy" in config, ConfigDict(filled(SCHEMA, config.to_dict()))
    announce_devices()
    systems, test_sets = _systems(config), _test_sets(config, scores_noise)
    return config, systems, _common(test_sets, systems) if config.common_scenes_only else test_sets


def evaluate(config: ConfigDict, workdir: Place) -> Results:
    """Scores are stored under what they depend on, so a rerun computes only what is new."""
    settings, (config, systems, test_sets) = workdirs.plain(config), plan(config)
    with workdirs.exclusive(workdir):
        workdirs.require_kind(workdir, "rows")
        workdirs.write_json(workdir / workdirs.CONFIG_NAME, settings)
        for test_set in test_sets:
            if config.write_scenes and test_set.name in config.synthetic.subsets:
                testsets.write_scenes(test_set, workdir / "scenes" / test_set.name)
        results = _score_all(systems, test_sets, workdir / "scores.jsonl")._replace(
            baseline=config.baseline
        )
        tables.write_tables(results, workdir)
        report.write_report(results, config.examples, workdir)
        print(tables.markdown(results))
        if config.side_by_side:
            print(write_comparison(results, workdir))
    return results


def _require_unique(key: str, names: list[str]) -> None:
    if not names:
        raise InputError(f"{key}: there are none")
    if repeated := {name for name in names if names.count(name) > 1}:
        raise InputError(f"{key}: {min(repeated)!r} is named twice")


def _systems(config: ConfigDict) -> list[System]:
    released = [f"NKF (authors)={config.released}"] if config.released else []
    dtln = [f"DTLN-aec=peer:dtln:{config.dtln}"] if config.dtln else []
    gtcrn = [f"default, then GTCRN=live:default then gtcrn:{config.gtcrn}"]
    rows = *released, *config.rows, *dtln, *gtcrn * bool(config.gtcrn), *config.extra_rows
    _require_unique("rows", ["=".join(split_entry(row, "rows")) for row in rows])
    names, backend = [split_entry(row, "rows")[0] for row in rows], check_backend(config.backend)
    if config.baseline and config.baseline not in names:
        raise InputError(f"baseline: {config.baseline!r} is not one of the rows")
    systems = [
        make_system(row, backend)._replace(row=name) for row, name in zip(rows, names, strict=True)
    ]
    for n, name in enumerate(names):
        if names.count(name) > 1:
            systems[n] = systems[n]._replace(name=f"{name} #{names[: n + 1].count(name)}")
            if (
                systems[n].parameters != systems[names.index(name)].parameters
                or not systems[n].parameters
            ):
                raise InputError(f"rows: {name!r} is named twice, but not for seeds of one model")
    return systems


def _test_sets(config: ConfigDict, scores_noise: bool) -> list[TestSet]:
    sets = testsets.synthetic_sets(config.synthetic)
    if sets and not (config.synthetic.far and config.synthetic.near):
        print("synthetic.far or .near is empty: using speech-like signals", file=sys.stderr)
    talkers = Corpus.scan(config.known_talkers) if config.known_talkers else None
    for key, aligned in (("aligned_recordings", True), ("recordings", False)):
        folders: dict[str, list[Path]] = {}
        for name, folder in (split_entry(entry, key) for entry in config[key]):
            folders.setdefault(name, []).append(Path(folder))
        sets += [
            s for name, paths in folders.items() for s in folder_sets(name, paths, aligned, talkers)
        ]
    if scores_noise:
        added = {"far end": ("false_starts",), "near end": ("dnsmos",)}
        sets = [s._replace(metrics=s.metrics + added.get(s.talk, ())) for s in sets]
        sets += noisy_sets(config.noisy)
    sets += voice_sets(config.voices)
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


def _digest(clip: Clip) -> str:
    """Of the samples themselves, since no name, size or date says whether they have changed."""
    parts = (x.tobytes() if isinstance(x, np.ndarray) else repr(x).encode() for x in clip)
    return hashlib.sha256(b"|".join(parts)).hexdigest()


def _key(system: System, test_set: TestSet, case: Case, digest: str) -> str:
    parts = [
        package_digest(),
        system.identity(case),
        test_set.aligned,
        test_set.metrics,
        test_set.talk,
        digest,
    ]
    if "wer" in test_set.metrics:
        parts.append(recogniser_name())
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:24]


def _score_all(systems: list[System], test_sets: list[TestSet], path: Place) -> Results:
    records = workdirs.read_records(path)
    log = workdirs.Log(path, records)
    known = {record["key"]: Scores(*(record[f] for f in Scores._fields)) for record in records}
    scores: dict[tuple[str, str], list[Scores]] = {
        (s.name, t.name): [] for s in systems for t in test_sets
    }
    size = batch_size()
    with tqdm(desc="scoring", total=sum(len(s.cases) for s in test_sets), unit="scene") as bar:
        for test_set in test_sets:
            for start in range(0, len(test_set.cases), size):
                cases = test_set.cases[start : start + size]
                clips = [case.load() for case in cases]
                digests = list(map(_digest, clips))
                for system in systems:
                    keys = [
                        _key(system, test_set, *pair) for pair in zip(cases, digests, strict=True)
                    ]
                    if any(key not in known for key in keys):
                        # A first call compiles, so a slow one is named.
                        bar.set_postfix_str(system.name, refresh=start == 0)
                        for key, score in zip(
                            keys, _scores(system, test_set, cases, clips), strict=True
                        ):
                            known[key] = score
                            log.append({"key": key, **score._asdict()})
                    scores[system.name, test_set.name] += [known[key] for key in keys]
                bar.update(len(cases))
    log.flush()
    return Results(systems, test_sets, scores)


def _scores(
    system: System, test_set: TestSet, cases: list[Case], clips: list[Clip]
) -> list[Scores]:
    return [
        metrics.failed(test_set.metrics, out)
        if isinstance(out, str)
        else metrics.score(clip, out, test_set.metrics, test_set.talk, system.path_error)
        for clip, out in zip(clips, system.run(test_set, cases, clips), strict=True)
    ]
