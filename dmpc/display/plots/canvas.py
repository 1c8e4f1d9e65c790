"""What all plots share: axes, colours, and labels that keep users' names as text."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from dmpc.display.text import printable

# Matplotlib's own palette, without the red that marks failures and the grey of envelopes.
COLORS = ("C0", "C1", "C2", "C4", "C5", "C6", "C9", "C8")
FAILED = "C3"
INK = "0.25"
PLAIN_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}

_LONGEST = 24  # characters of a name
_CHARACTERS_PER_INCH = 19  # in a legend
_HANDLE = 8  # characters that a legend's sample line takes


def make_axes(ax: Any, rows: int, columns: int, size: tuple[float, float]) -> Any:
    """A flat array of new axes with a common x axis, or of the user's own."""
    if ax is None:
        _, grid = plt.subplots(
            rows, columns, figsize=size, sharex=True, squeeze=False, layout="constrained"
        )
        return grid.ravel()
    axes = np.array(ax, dtype=object).ravel()
    if not all(isinstance(entry, Axes) for entry in axes):
        raise TypeError(f"ax must hold Matplotlib axes, got {ax!r:.80}")
    if len(axes) != rows * columns:
        raise ValueError(f"ax must hold {rows * columns} axes, one for each panel, got {len(axes)}")
    return axes


def short(name: str) -> str:
    """A name that fits in a plot. Long names tend to differ at their ends, so both are kept."""
    name = printable(name)
    half = _LONGEST // 2
    return name if len(name) <= _LONGEST else f"{name[: half - 1]}…{name[-half:]}"


def legend(ax: Axes, entries: Sequence[tuple[Any, str]]) -> None:
    """A legend of (artist, text) pairs above the axes."""
    if not entries:
        return
    ax.yaxis.set_offset_position("right")  # a factor such as 1e-9 would lie under the legend
    artists, texts = zip(*entries, strict=True)
    room = _CHARACTERS_PER_INCH * ax.bbox.width / ax.figure.dpi
    widths = [len(text) + _HANDLE for text in texts]
    # The texts are filled in afterwards: Matplotlib drops one that starts with an underscore.
    box = ax.legend(
        artists,
        ["-"] * len(texts),
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=len(texts) if sum(widths) < room else max(1, int(room / max(widths))),
        fontsize="small",
        frameon=False,
        borderaxespad=0.1,
        columnspacing=1.2,
    )
    for label, text in zip(box.get_texts(), texts, strict=True):
        label.set(text=text, **PLAIN_TEXT)
