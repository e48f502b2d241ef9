"""Starts a sweep's workers as a Slurm job array, through submitit."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from nkf_jax.errors import InputError, first_line, import_extra

_MINUTES = 24 * 60


def submit(
    command: Sequence[str], workers: int, options: Sequence[str], workdir: Path
) -> list[Any]:
    """`options` are sbatch's long ones, as NAME=VALUE. Returns the jobs."""
    submitit = import_extra("submitit")
    if workers < 1:
        raise InputError(f"--slurm must be 1 or more, not {workers}")
    if odd := [option for option in options if "=" not in option or "\n" in option]:
        raise InputError(f"--sbatch: expected NAME=VALUE, not {odd[0]!r}")
    extra = dict(option.lstrip("-").split("=", 1) for option in options)
    try:
        executor = submitit.SlurmExecutor(workdir / "slurm")
        executor.update_parameters(job_name="nkf-jax", time=_MINUTES, additional_parameters=extra)
        worker = submitit.helpers.CommandFunction(list(command), cwd=Path.cwd(), verbose=True)
        return executor.submit_array([worker] * workers)
    except (RuntimeError, OSError) as error:
        raise InputError(f"--slurm: {first_line(error)}") from error
