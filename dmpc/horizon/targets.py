"""What one call tells a controller about the future."""

from typing import NamedTuple

from dmpc._types import Array
from dmpc.model.schedules import EMPTY, Schedules


class Targets(NamedTuple):
    """Arrays of shape (size, columns) with the last column held, or `None` for the default.

    Column 0 of `x_ref`, `y_ref` and `bias` belongs to t = 1, and of the others to t = 0.
    An estimator may replace the references, and supplies `load`, which is added to x(t+1), and
    `bias`, which is added to y. Of `schedules`, the references and `d` are not read again.
    """

    x_ref: Array | None = None
    u_ref: Array | None = None
    y_ref: Array | None = None
    d: Array | None = None
    load: Array | None = None
    bias: Array | None = None
    schedules: Schedules = EMPTY

    @classmethod
    def of(cls, schedules: Schedules) -> "Targets":
        """The targets that a call's keywords state."""
        return cls(*map(schedules.get, cls._fields[:4]), schedules=schedules)  # type: ignore[misc]

    def equals(self, other: "Targets") -> bool:
        for p, q in zip(self[:6], other[:6], strict=True):
            if p is not q and (p is None or q is None or p.shape != q.shape or (p != q).any()):
                return False
        return self.schedules is other.schedules or self.schedules == other.schedules


NO_TARGETS = Targets()
