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
        given = schedules.arrays.get
        return cls(
            given("x_ref"), given("u_ref"), given("y_ref"), given("d"), None, None, schedules
        )

    @property
    def scheduled(self) -> bool:
        """Whether any limit, price, weight or matrix is given."""
        return bool(self.schedules.matrices) or not _READ_ELSEWHERE.issuperset(
            self.schedules.arrays
        )

    def equals(self, other: "Targets") -> bool:
        for p, q in zip(self[:6], other[:6], strict=False):
            if p is not q and (p is None or q is None or not _equal(p, q)):
                return False
        return not (self.scheduled or other.scheduled) or self.schedules == other.schedules


NO_TARGETS = Targets()
_READ_ELSEWHERE = frozenset(("x_ref", "u_ref", "y_ref", "d", "paid"))
_SHORT = 1000  # entries, up to which comparing bytes is quicker than a NumPy reduction


def _equal(p: Array, q: Array) -> bool:
    if p.shape != q.shape:
        return False
    return p.tobytes() == q.tobytes() if p.size <= _SHORT else bool((p == q).all())
