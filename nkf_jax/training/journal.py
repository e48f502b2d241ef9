"""`metrics.jsonl` and TensorBoard curves."""

import math
from collections.abc import Callable
from pathlib import Path

from tensorboardX import SummaryWriter

from nkf_jax.files.workdirs import append_record, read_records, write_records

NAME = "metrics.jsonl"
OnValidation = Callable[[int, dict[str, float]], None]


class Journal:
    """Opening it forgets what was logged after `step`, since those steps will run again."""

    def __init__(self, workdir: Path, step: int, on_validation: OnValidation | None = None) -> None:
        self._path, self._on_validation = workdir / NAME, on_validation
        kept = [record for record in read_records(self._path) if record["step"] <= step]
        write_records(self._path, kept if step else [])
        self._curves = SummaryWriter(str(workdir / "tensorboard"), purge_step=step + 1)

    def write(self, step: int, values: dict[str, float]) -> None:
        # JSON has no NaN.
        record = {name: value if math.isfinite(value) else None for name, value in values.items()}
        append_record(self._path, {"step": step, **record})
        for name, value in record.items():
            if value is not None:
                self._curves.add_scalar(name, value, step)
        if self._on_validation and step and "validation_loss" in values:
            self._on_validation(step, values)

    def close(self) -> None:
        self._curves.close()
