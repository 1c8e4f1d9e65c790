"""How a solve ended."""

from enum import StrEnum


class Status(StrEnum):
    """The outcome of a solve. It compares equal to its string."""

    SOLVED = "solved"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    MAX_ITER = "max_iter"
    TIME_LIMIT = "time_limit"
    NUMERICAL = "numerical"

    @property
    def advice(self) -> str:
        """What the status means, and what to try."""
        return _ADVICE[self]


_ADVICE = {
    Status.SOLVED: "The answer has the requested accuracy.",
    Status.INFEASIBLE: "The limits cannot all hold. Widen one of them or make it soft.",
    Status.UNBOUNDED: "The cost falls without end. Add a weight or a bound in that direction.",
    Status.MAX_ITER: "The iterations ran out. Raise max_iter, or use method='auto'.",
    Status.TIME_LIMIT: "The time ran out. Raise time_limit, or make the problem smaller.",
    Status.NUMERICAL: (
        "Rounding errors hide the answer. Look for signals that grow by many orders of "
        "magnitude, as an unstable plant's do over a long horizon, and for limits that leave "
        "no room."
    ),
}
