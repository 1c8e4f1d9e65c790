"""The network's own value of each keyword, and what it means for a schedule."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from dmpc._types import Array, Mask
from dmpc.model.keywords import KEYWORDS, REFERENCE, WEIGHT
from dmpc.model.layout import Layout
from dmpc.model.reading.pieces import Piece
from dmpc.model.schedules import Schedules

_RESOLVED = {"Q": "state_weight", "R": "input_weight", "P": "terminal_weight", "sell": "selling"}
# What makes a keyword count.
_READ_BY = {"x_ref": ("Q", "P"), "u_ref": ("R",), "y_ref": ("Qy",), "paid": ("peak",)}
_LISTED = 3  # parts that a warning names


class Defaults(dict[str, Array]):
    """Stacked vectors by keyword, each made when it is first needed."""

    def __init__(self, layouts: Mapping[str, Layout]) -> None:
        self._layouts = layouts
        self._dense: dict[str, Mask] = {}
        self._unread: dict[str, tuple[Mask, bool]] = {}

    def __missing__(self, key: str) -> Array:
        keyword = KEYWORDS[{"P": "Q", "peak": "buy"}.get(key, key)]
        layout = self._layouts[keyword.signal]
        if keyword.role == REFERENCE:
            return self.setdefault(key, layout.operating_point)
        if key == "paid":
            return self.setdefault(key, np.full(layout.size, np.nan))
        values: list[Any] = [getattr(p, _RESOLVED.get(key, key)) for p in layout.parts.values()]
        sizes = np.diff(layout.starts)
        if keyword.role == WEIGHT:
            dense = [value is not None and value.ndim == 2 for value in values]
            values = [v.diagonal() if d else v for v, d in zip(values, dense, strict=True)]
            self._dense[key] = np.repeat(np.array(dense, bool), sizes)
        vector = np.full(layout.size, keyword.absent or 0.0)
        present = np.repeat(np.array([value is not None for value in values], bool), sizes)
        vector[present] = np.concatenate([[], *(v for v in values if v is not None)], axis=None)
        vector.setflags(write=False)
        return self.setdefault(key, vector)

    def check_diagonal(self, key: str, pieces: list[Piece], given: Mask) -> None:
        """A weight's schedule is of diagonals, so it neither is a matrix nor replaces one."""
        layout = self._layouts[KEYWORDS[key].signal]
        if len(self[key]) and (wrong := self._dense[key] & given).any():
            raise ValueError(
                f"{layout.where(layout.locate(int(wrong.argmax()))[0])}: its {key} is not "
                "diagonal, so it takes no schedule; change it with net.update and mpc.update"
            )
        for _, values in pieces:
            size = values.shape[1]
            if size > 1 and len(values) % size == 0 and values.diagonal().all():
                blocks = values.reshape(-1, size, size)
                if not (blocks * (1 - np.eye(size))).any():
                    warnings.warn(
                        f"{key} looks like a diagonal matrix, but is read as a schedule of "
                        "diagonals with a column a step; for one weight, give its diagonal",
                        stacklevel=2,
                    )

    def unused(self, key: str, schedules: Schedules) -> str | None:
        """A warning if, in some part, nothing reads any entry that was given."""
        layout, given = self._layouts[KEYWORDS[key].signal], schedules.given[key]
        if key not in self._unread:
            unread = np.all([self[weight] == 0 for weight in _READ_BY[key]], axis=0)
            self._unread[key] = unread, bool(_throughout(layout, unread, unread).any())
        unread, in_whole_parts = self._unread[key]
        if not in_whole_parts and (
            np.count_nonzero(given) == len(given) or not np.count_nonzero(unread & given)
        ):
            return None
        weight = _READ_BY[key][0]
        if weight in schedules:
            unread = unread & ~schedules[weight].any(axis=1)
        differs = given & (schedules[key] != self[key][:, None]).any(axis=1)
        idle = np.flatnonzero(_throughout(layout, unread | ~given, differs))
        if not len(idle):
            return None
        names = list(layout.parts)
        listed = ", ".join(repr(names[k]) for k in idle[:_LISTED])
        listed += f" and {len(idle) - _LISTED:,} more" if len(idle) > _LISTED else ""
        opening = f"{key} has no effect on {layout.noun}{'s' * (len(idle) > 1)} {listed}"
        if key == "paid":
            return f"{opening}, since there is no peak charge; give the meter a peak"
        first, remedy = layout.parts[names[idle[0]]], f"give it a weight {weight}"
        if key == "x_ref" and first.Qy is not None:
            remedy = "Qy weighs the outputs, whose reference is y_ref"
        elif key == "y_ref" and first.state_weight.any():
            remedy = "give Qy, or pass the x_ref and u_ref that dmpc.steady_state finds"
        return f"{opening}, where {weight} is zero; {remedy}"


def _throughout(layout: Layout, everywhere: Mask, somewhere: Mask) -> Mask:
    """The parts in which the first holds for all entries, and the second for one or more."""
    exceptions, hits = (
        np.diff(np.concatenate([[0], mask.cumsum()])[layout.starts])
        for mask in (~everywhere, somewhere)
    )
    return np.asarray((exceptions == 0) & (hits > 0))
