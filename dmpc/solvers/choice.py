"""Which method `auto` starts a staged solve with: by the problem's kind, and by its last solves."""

from typing import NamedTuple

import numpy as np

from dmpc.qp.staged import STATE, StagedQP

_FIRST_PAUSE, _LONGEST_PAUSE = 8, 128  # solves without dual CG; a failed try costs up to about one


def tracks(qp: StagedQP) -> bool:
    """Whether any weight draws a state or a row to a reference.

    Without one only limits hold the states, as in a fleet or a building with a tariff. The dual
    function is then nearly flat, and dual CG is not worth setting up.
    """
    weighted = (qp.weight.any(axis=1) | (qp.last_weight > 0)) & (qp.role == STATE)
    if not weighted.any():
        costs = qp.compliance.any(axis=1) & (qp.lower == qp.upper).any(axis=1)
        variables = qp.column[costs.repeat(np.diff(qp.row_start))] // 2
        weighted = qp.role[variables[variables < qp.owned]] == STATE
    return qp.halo.link.largest(weighted.any()) > 0


class Experience(NamedTuple):
    """What the last solves have taught.

    Active limits on states and rows are what slows dual CG down. After a hand-over it is tried
    again once half of those have let go, or after a pause that doubles with every failure.
    """

    handed_over: bool = False  # ever
    active_limits: int | None = None  # at the hand-over that stands
    pause: int = _FIRST_PAUSE // 2
    left: int = 0  # of the pause

    @property
    def favours_dual_cg(self) -> bool:
        return self.left <= 0

    def after_dual_cg(self) -> "Experience":
        return Experience(self.handed_over)

    def after_interior_point(self, active_limits: int, handed_over: bool) -> "Experience":
        if handed_over:
            pause = min(2 * self.pause, _LONGEST_PAUSE)
            return Experience(True, active_limits, pause, pause)
        eased = 2 * active_limits < (self.active_limits or 0)
        return self._replace(left=0 if eased else self.left - 1)
