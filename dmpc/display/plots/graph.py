"""The coupling graph."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch

from dmpc._types import Array, Index
from dmpc.display.plots import layout
from dmpc.display.plots.canvas import INK, PLAIN_TEXT, legend, make_axes, short
from dmpc.display.text import count

_NAMED = 16  # subsystems up to which the graph has names and arrows
_NAMED_JOINTS = 4  # as many as fit inside the ring
_EDGES = 50_000  # drawn at most
_NODES: dict[str, dict[str, Any]] = {
    "subsystem": {"marker": "o", "color": "C0"},
    "no input": {"marker": "o", "color": "C9"},
    "on another rank": {"marker": "o", "color": "0.7"},
    "constraint": {"marker": "s", "color": "C1"},
    "penalty": {"marker": "D", "color": "C2"},
    "meter": {"marker": "^", "color": "C4"},
}


def plot_graph(
    kinds: Mapping[str, str],
    arrows: Sequence[tuple[str, str]],
    joints: Mapping[str, Iterable[str]],
    ax: Any,
) -> Axes:
    """Draw a graph, and return the axes.

    `kinds` says what each node is, the subsystems first. `arrows` go from source to target, and
    `joints` has the members of each constraint, penalty and meter.
    """
    names = [name for name in kinds if name not in joints]
    place = {name: k for k, name in enumerate(names)}
    couplings = _pairs([(place[source], place[target]) for source, target in arrows])
    members = [[place[name] for name in group] for group in joints.values()]
    ties = _pairs([(len(names) + j, k) for j, group in enumerate(members) for k in group])
    kind_of = np.array([kinds[name] for name in (*names, *joints)], dtype=str)
    small = len(names) <= _NAMED
    (axis,) = make_axes(ax, 1, 1, (6.5, 3.2 if len(names) < 3 else 5.5))
    points = layout.ring(len(names)) if small else layout.spread(len(names), couplings)
    points = np.vstack([points, *_joint_points(points, members, small)])
    size = 16 if small else float(np.clip(100 / np.sqrt(len(names)), 0.8, 9))
    if small:
        _draw_arrows(axis, points, couplings, size)
        _write_names(axis, points, names, list(joints) if len(joints) <= _NAMED_JOINTS else [])
    else:
        undirected = np.unique(np.sort(couplings, axis=1), axis=0)
        _draw_lines(axis, points, undirected, color="0.55", linewidth=min(1, size / 4))
    _draw_lines(axis, points, ties, color="C1", linewidth=1, alpha=0.7 if small else 0.15, ls="--")

    entries = []
    for kind, look in _NODES.items():
        if (chosen := kind_of == kind).any():
            joint = look["marker"] != "o"
            few = max(0.6 * size, 7) if chosen.sum() <= _NAMED else 0.7 * size
            axis.plot(*points[chosen].T, linestyle="", ms=few if joint else size, mew=0, **look)
            entries.append((Line2D([], [], linestyle="", **look), kind))
    legend(axis, entries if len(entries) > 1 else [])
    shown = f" (one in {len(couplings) // _EDGES + 1} drawn)" if len(couplings) > _EDGES else ""
    own = len(names) - int(np.sum(kind_of == "on another rank"))
    axis.set_xlabel(f"{count(own, 'subsystem')}, {count(len(couplings), 'coupling')}{shown}")
    axis.set(xticks=[], yticks=[], frame_on=False)
    if small:
        heights = (-1.3, 1.3) if len(names) > 2 else (points[:, 1].min(initial=0) - 0.3, 0.35)
        axis.set(xlim=(-1.6, 1.6), ylim=heights, aspect="equal")
    else:
        axis.margins(0.03)
    return axis


def _pairs(pairs: list[tuple[int, int]]) -> Index:
    return np.array(pairs, dtype=np.int64).reshape(-1, 2)


def _joint_points(points: Array, members: list[list[int]], small: bool) -> list[Array]:
    """A few constraints stand in a column in a small graph, and others among their members."""
    if small and len(members) <= _NAMED_JOINTS:
        if len(points) < 3:
            return [np.array([0, -0.5 - 0.35 * j]) for j in range(len(members))]
        top = 0.2 * (len(members) - 1)
        return [np.array([0, top - 0.4 * j]) for j in range(len(members))]
    return [(0.8 if small else 1) * points[group].mean(axis=0) for group in members]


def _draw_lines(ax: Axes, points: Array, edges: Index, **look: Any) -> None:
    segments = points[edges[:: len(edges) // _EDGES + 1]]
    ax.add_collection(LineCollection(list(segments), zorder=1, **look))


def _draw_arrows(ax: Axes, points: Array, couplings: Index, size: float) -> None:
    """From source to target; one line with two heads where both act on each other."""
    pairs = set(map(tuple, couplings.tolist()))
    for source, target in sorted(pairs):
        both = (target, source) in pairs
        if not both or source < target:
            arrow = FancyArrowPatch(
                tuple(points[source]),
                tuple(points[target]),
                arrowstyle="<|-|>" if both else "-|>",
                mutation_scale=12,
                shrinkA=0.6 * size,
                shrinkB=0.6 * size,
                color=INK,
                linewidth=1 if len(pairs) < 60 else 0.4,
            )
            ax.add_patch(arrow)


def _write_names(ax: Axes, points: Array, names: list[str], joints: list[str]) -> None:
    """Subsystems' names point away from the ring's centre."""
    outward = points[: len(names)] if len(names) > 2 else np.tile([0.0, 1.0], (len(names), 1))
    directions = [*outward, *[np.array([0.0, -0.7])] * len(joints)]
    for name, point, (dx, dy) in zip(names + joints, points, directions, strict=False):
        ax.annotate(
            short(name),
            tuple(point),
            (12 * dx, 12 * dy),
            textcoords="offset points",
            ha="center" if abs(dx) < 0.1 else "left" if dx > 0 else "right",
            va="center" if abs(dy) < 0.1 else "bottom" if dy > 0 else "top",
            bbox={"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 1},
            **PLAIN_TEXT,
        )
