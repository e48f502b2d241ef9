"""A sweep's table and plot."""

import json
import sys
from pathlib import Path
from typing import Any

from nkf_jax.errors import InputError
from nkf_jax.files import markup, plotting
from nkf_jax.files.storage import write_text
from nkf_jax.training.sweeps.space import Overrides

COLUMNS = ("status", "parameters", "step", "validation_loss", "validation_erle", "error")


def summarise(plan: list[Overrides], results: list[dict[str, Any]], workdir: Path) -> None:
    keys = list(dict.fromkeys(key for overrides in plan for key in overrides))
    rows: list[list[object]] = [["trial", *keys, *COLUMNS]]
    groups: dict[str, list[float]] = {}
    for number, (overrides, result) in enumerate(zip(plan, results, strict=True)):
        settings = [overrides.get(key, "") for key in keys]
        cells = [json.dumps(v) if isinstance(v, tuple | list | dict) else v for v in settings]
        rows.append([number, *cells, *(result.get(name, "") for name in COLUMNS)])
        name = ", ".join(
            f"{key}={value:.3g}" if isinstance(value, float) else f"{key}={value}"
            for key, value in overrides.items()
            if key != "seed"
        )
        scores = groups.setdefault(name or "base", [])
        if result.get("validation_erle") is not None:
            scores.append(result["validation_erle"])
    write_text(workdir / "results.csv", markup.csv_text(rows))
    try:
        figure = plotting.dot_plot(groups, "Validation ERLE (dB)")
    except InputError as error:
        print(f"notice: results.png is skipped: {error}", file=sys.stderr)
        return
    plotting.save(figure, workdir / "results.png")
