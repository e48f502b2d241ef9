"""Generates a unit's C, for Python to load or for an export."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from nkf_jax.backends.c.compile import compile_step
from nkf_jax.backends.c.compiler import whole_source
from nkf_jax.backends.c.constants import Tables, c_array, c_float
from nkf_jax.backends.c.ir import Graph
from nkf_jax.backends.c.lowering import lower
from nkf_jax.backends.c.slots import Slot
from nkf_jax.backends.jobs import Job, unit_name
from nkf_jax.backends.simplify.complex_numbers import real_only
from nkf_jax.backends.traceable import traceable, usual_settings
from nkf_jax.runtime.controls import CONTROLS, LOST_SECONDS, DelayEstimate, Meters
from nkf_jax.runtime.program import Sizes


class Generated(NamedTuple):
    sizes: Sizes
    source: str
    """It defines a `unit` of the unit's name: see `support/unit.c`."""


def _stretches(name: str, stretches: Iterable[tuple[int, int, int]]) -> str:
    listed = [f"{{{start}, {end}, {bits:#x}}}" for start, end, bits in (*stretches, (0, 0, 0))]
    return c_array(f"static const stretch {name}", listed)


def _fills(slots: Sequence[Slot], values: Sequence[Any]) -> list[tuple[int, int, int]]:
    """The first state, as runs of one value."""
    image = np.zeros(slots[-1].end, np.uint32)
    for slot, value in zip(slots, values, strict=True):
        bits = np.array(value, np.int32 if value.dtype.kind == "i" else np.float32).view(np.uint32)
        rows = bits.reshape(slot.rows, slot.length)
        wide = np.pad(rows, ((0, 0), (0, slot.stride - slot.length)), "edge").ravel()
        image[slot.offset : slot.end] = wide
    edges = [0, *(np.flatnonzero(np.diff(image)) + 1), len(image)]
    return [(a, b, image[a]) for a, b in itertools.pairwise(edges) if image[a]]


def _float_state(slots: Sequence[Slot], values: Sequence[Any]) -> Iterator[tuple[int, int, int]]:
    pairs = zip(slots, values, strict=True)
    for is_integer, group in itertools.groupby(pairs, lambda pair: pair[1].dtype.kind == "i"):
        neighbours = [slot for slot, _ in group]
        if not is_integer:
            yield neighbours[0].offset, neighbours[-1].end, 0


def live_layout() -> dict[str, object]:
    """What `support/live.c` must know of the arrays that Python defines."""
    places = {f"CONTROL_{name.upper()}": place for place, name in enumerate(CONTROLS)}
    places |= {f"METER_{name.upper()}": place for place, name in enumerate(Meters._fields)}
    sizes = {"ESTIMATE_SIZE": len(DelayEstimate._fields), "METERS_SIZE": len(Meters._fields)}
    return {**sizes, **places, "LOST_SECONDS": c_float(LOST_SECONDS)}


def generate_unit(job: Job, tables: Tables) -> Generated:
    unit = unit_name(job)
    with usual_settings():
        sizes, init, step, given = traceable(job)
        first, state = jax.make_jaxpr(init, return_shape=True)()
        real_step = real_only(step)
        routine = compile_step(
            f"{unit}_step", lambda _, *rest: real_step(*rest), (), state, given, tables
        )
        values = lower(Graph(), first, [])
    (signals, controls), (out,) = routine.inputs, routine.outputs
    fields = {
        "step": f"{unit}_step",
        "fills": f"{unit}_fills",
        "float_state": f"{unit}_float_state",
        "floats": routine.slots,
        "scratch": routine.scratch,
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
    parts = (
        routine.source,
        _stretches(f"{unit}_fills", _fills(routine.state, values)),
        _stretches(f"{unit}_float_state", _float_state(routine.state, values)),
    )
    return Generated(
        sizes, "\n".join([*parts, f"static const unit {unit} = {{\n{description}}};\n"])
    )


def generate_library(job: Job) -> Generated:
    tables = Tables()
    generated = generate_unit(job, tables)
    settings = live_layout() | {
        "UNIT": unit_name(job),
        "LAG": generated.sizes.lag,
        "SIZES": ", ".join(map(str, generated.sizes)),
    }
    source = whole_source(settings, tables.source(), [generated.source], "live.c", "library.c")
    return generated._replace(source=source)
