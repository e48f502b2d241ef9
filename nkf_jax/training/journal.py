"""`metrics.jsonl` and TensorBoard curves."""

import math
import tempfile
from collections.abc import Callable
from pathlib import Path

from tensorboardX import SummaryWriter

from nkf_jax.files.places import Place, is_url
from nkf_jax.files.workdirs import Log, read_records

NAME = "metrics.jsonl"
OnValidation = Callable[[int, dict[str, float]], None]


class Journal:
    """Opening it forgets what was logged after `step`, since those steps will run again."""

    def __init__(self, workdir: Place, step: int, on_validation: OnValidation | None) -> None:
        self._folder, self._on_validation = workdir / "tensorboard", on_validation
        kept = [record for record in read_records(workdir / NAME) if record["step"] <= step]
        self._log = Log(workdir / NAME, kept if step else [])
        self._local = tempfile.TemporaryDirectory() if is_url(workdir) else None
        folder = self._local.name if self._local else str(self._folder)
        self._curves = SummaryWriter(folder, purge_step=step + 1)

    def write(self, step: int, values: dict[str, float]) -> None:
        # JSON has no NaN.
        record = {name: value if math.isfinite(value) else None for name, value in values.items()}
        self._log.append({"step": step, **record})
        for name, value in record.items():
            if value is not None:
                self._curves.add_scalar(name, value, step)
        if self._on_validation and step and "validation_loss" in values:
            self._on_validation(step, values)

    def flush(self) -> None:
        self._log.flush()
        for path in Path(self._local.name).iterdir() if self._local else ():
            (self._folder / path.name).write_bytes(path.read_bytes())

    def close(self) -> None:
        self._curves.close()
        self.flush()
        if self._local:
            self._local.cleanup()
