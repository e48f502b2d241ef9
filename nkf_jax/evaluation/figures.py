"""The figures that compare the rows of a table."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from nkf_jax.files.plotting import label, new_figure


def erle_over_time(
    panels: Mapping[str, Mapping[str, np.ndarray]],
    segment_seconds: float,
    changes: Mapping[str, tuple[float, float]],
) -> Any:
    """A panel for each test set and a line for each system. Path changes are shaded."""
    columns = min(len(panels), 2)
    rows = -(-len(panels) // columns)
    figure = new_figure(3 + 4.5 * columns, 3.3 * rows)
    entries = {}
    for number, (name, curves) in enumerate(panels.items()):
        axes = figure.add_subplot(rows, columns, number + 1)
        for index, (system, curve) in enumerate(curves.items()):
            time = (np.arange(len(curve)) + 0.5) * segment_seconds
            style = "-" if index < 10 else "--"
            (entries[label(system)],) = axes.plot(time, curve, style, color=f"C{index}", lw=1.3)
        if name in changes:
            axes.axvspan(*changes[name], color="0.9", zorder=0)
        axes.set(title=label(name), xlabel="Time (s)", ylabel="ERLE (dB)")
        axes.margins(x=0)
        axes.grid(alpha=0.3)
    figure.legend(entries.values(), entries.keys(), loc="outside right upper", frameon=False)
    return figure


def side_by_side(
    names: list[str],
    columns: Mapping[str, list[float]],
    texts: Mapping[str, list[str]],
    logarithmic: Collection[str],
) -> Any:
    """A panel for each column, and in each a bar for every name."""
    across = min(len(columns), 5)
    down = -(-len(columns) // across)
    figure = new_figure(1.5 + 2.3 * across, down * (0.8 + 0.28 * len(names)))
    for number, (title, values) in enumerate(columns.items()):
        axes = figure.add_subplot(down, across, number + 1)
        colours = [f"C{row}" for row in range(len(names))]
        bars = axes.barh(
            range(len(names)),
            values,
            color=colours,
            log=title in logarithmic and any(v > 0 for v in values),
        )
        axes.bar_label(bars, texts[title], padding=2, size=8)
        axes.set_yticks(range(len(names)), [label(name) * (number % across == 0) for name in names])
        axes.set_title(label(title).replace(": ", ":\n"), loc="left", size=10)
        axes.set(ylim=(len(names) - 0.4, -0.6), xticks=[])
        axes.minorticks_off()
        axes.margins(x=0.45)
        axes.spines[["top", "right", "bottom"]].set_visible(False)
    return figure
