"""Generates a stage's C, for Python to load or for an export."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from nkf_jax.backends.c.compiler import runtime_source
from nkf_jax.backends.c.fourier import real_only
from nkf_jax.backends.c.lowering import lower
from nkf_jax.backends.c.nodes import Graph
from nkf_jax.backends.c.routine import generate
from nkf_jax.backends.c.slots import Slot
from nkf_jax.backends.c.tables import Tables, c_array, c_float
from nkf_jax.backends.program import Job, Sizes
from nkf_jax.backends.stages import traceable, usual_settings


class Generated(NamedTuple):
    sizes: Sizes
    source: str
    """It defines a `stage` of the stage's name: see `runtime/stage.c`."""


def _fills(slots: Sequence[Slot], values: Sequence[Any]) -> list[str]:
    """The first state, as runs of one value."""
    image = np.zeros(slots[-1].end, np.float32)
    for slot, value in zip(slots, values, strict=True):
        rows = np.reshape(value, (slot.rows, slot.length))
        wide = np.pad(rows, ((0, 0), (0, slot.stride - slot.length)), "edge").ravel()
        image[slot.offset : slot.offset + len(wide)] = wide
    edges = [0, *(np.flatnonzero(np.diff(image)) + 1), len(image)]
    runs = [f"{{{a}, {b}, {c_float(image[a])}}}" for a, b in itertools.pairwise(edges) if image[a]]
    return [*runs, "{0, 0, 0}"]


def _name(job: Job) -> str:
    return "track" if isinstance(job, Sizes) else "clean"


def generate_stage(job: Job, tables: Tables) -> Generated:
    stage = _name(job)
    with usual_settings():
        sizes, init, step, given = traceable(job)
        first, state = jax.make_jaxpr(init, return_shape=True)()
        real_step = real_only(step)
        routine = generate(
            f"{stage}_step", lambda _, *rest: real_step(*rest), (), state, given, tables
        )
        fills = _fills(routine.state, lower(Graph(), first, []))
    (signals, controls), (out,) = routine.inputs, routine.outputs
    fields = {
        "step": f"{stage}_step",
        "fills": f"{stage}_fills",
        "floats": routine.size,
        "signals": signals.offset,
        "rows": signals.rows,
        "samples": signals.length,
        "stride": signals.stride,
        "controls": controls.offset,
        "control_count": given.controls.shape[0],
        "out": out.offset,
        "out_count": out.length,
    }
    description = "".join(f"    .{name} = {value},\n" for name, value in fields.items())
    parts = routine.source, c_array(f"static const fill {stage}_fills", fills)
    return Generated(
        sizes, "\n".join([*parts, f"static const stage {stage} = {{\n{description}}};\n"])
    )


def library_source(job: Job) -> str:
    tables = Tables()
    generated = generate_stage(job, tables)
    settings = {
        "STAGE": _name(job),
        "LAG": generated.sizes.lag,
        "SIZES": ", ".join(map(str, generated.sizes)),
    }
    return runtime_source(settings, tables.source(), [generated.source], "live.c", "library.c")
