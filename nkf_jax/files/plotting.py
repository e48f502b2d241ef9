"""Figures, drawn without touching the user's Matplotlib backend."""

import io
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.signal

from nkf_jax.errors import import_extra
from nkf_jax.files.places import Place
from nkf_jax.files.storage import write_bytes


def new_figure(width: float, height: float) -> Any:
    return import_extra("matplotlib.figure").Figure((width, height), layout="constrained")


def label(text: str) -> str:
    """Matplotlib reads dollars as mathematics, and hides labels that start with an underscore."""
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def encode(figure: Any, kind: str = "png") -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer, format=kind, dpi=110)
    return buffer.getvalue()


def save(figure: Any, path: Place) -> None:
    write_bytes(path, encode(figure, path.suffix[1:]))


def spectrograms(signals: Mapping[str, np.ndarray], sample_rate: int, columns: int = 1) -> Any:
    """All on one scale, of 80 dB."""
    window = round(0.032 * sample_rate)
    levels = {
        name: 20 * np.log10(np.abs(scipy.signal.stft(signal, nperseg=window)[2]) + 1e-10)
        for name, signal in signals.items()
    }
    top, rows = max(level.max() for level in levels.values()), -(-len(signals) // columns)
    figure = new_figure(6.5 + 2.5 * columns, 0.5 + 1.7 * rows)
    panels = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False)
    for axes, (name, level) in zip(panels.ravel(), levels.items(), strict=False):
        extent = (0, len(signals[name]) / sample_rate, 0, sample_rate / 2000)
        image = axes.imshow(
            level - top, "magma", aspect="auto", origin="lower", extent=extent, vmin=-80, vmax=0
        )
        axes.set_title(label(name), loc="left", fontsize=10)
    for axes in panels.ravel()[len(signals) :]:
        axes.set_axis_off()
    figure.supxlabel("Time (s)", fontsize=10)
    figure.supylabel("Frequency (kHz)", fontsize=10)
    figure.colorbar(image, ax=panels, label="dB", aspect=40)
    return figure


def dot_plot(groups: Mapping[str, list[float]], quantity: str) -> Any:
    """A row for each group, and a dot for each of its values."""
    figure = new_figure(9, min(1.2 + 0.35 * len(groups), 100))
    axes = figure.add_subplot()
    for row, values in enumerate(groups.values()):
        axes.plot(values, [row] * len(values), "o", color="C0")
    axes.set_yticks(range(len(groups)), ["\n".join(label(n).split(", ")) for n in groups], size=8)
    axes.set(xlabel=quantity, ylim=(len(groups) - 0.5, -0.5))
    axes.grid(alpha=0.3)
    return figure
