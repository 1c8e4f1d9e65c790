"""The keywords that give references, disturbances and schedules to a controller or simulation."""

import math
from typing import NamedTuple

REFERENCE, LOWER, UPPER, PRICE, WEIGHT = "reference", "lower", "upper", "price", "weight"


class Keyword(NamedTuple):
    """A keyword that takes one value, or a column a step with the last one held."""

    signal: str  # whose entries it has: "x", "u", "y", "d", "row" or "meter"
    first: int | None  # the time of column 0 in `step`; None where each row has its own
    role: str

    @property
    def absent(self) -> float | None:
        """What lifts it, if it is a limit."""
        return {LOWER: -math.inf, UPPER: math.inf}.get(self.role)


KEYWORDS = {
    "x_ref": Keyword("x", 1, REFERENCE),
    "u_ref": Keyword("u", 0, REFERENCE),
    "y_ref": Keyword("y", 1, REFERENCE),
    "d": Keyword("d", 0, REFERENCE),
    "x_min": Keyword("x", 1, LOWER),
    "x_max": Keyword("x", 1, UPPER),
    "y_min": Keyword("y", 1, LOWER),
    "y_max": Keyword("y", 1, UPPER),
    "u_min": Keyword("u", 0, LOWER),
    "u_max": Keyword("u", 0, UPPER),
    "du_min": Keyword("u", 0, LOWER),
    "du_max": Keyword("u", 0, UPPER),
    "x_price": Keyword("x", 1, PRICE),
    "u_price": Keyword("u", 0, PRICE),
    "Q": Keyword("x", 1, WEIGHT),
    "Qy": Keyword("y", 1, WEIGHT),
    "R": Keyword("u", 0, WEIGHT),
    "lower": Keyword("row", None, LOWER),
    "upper": Keyword("row", None, UPPER),
    "buy": Keyword("meter", 0, PRICE),
    "sell": Keyword("meter", 0, PRICE),
    "base": Keyword("meter", 0, PRICE),
    "paid": Keyword("meter", 0, PRICE),
}
MATRICES = ("A", "B")
NAMES = (*KEYWORDS, *MATRICES, "forecast")

# At no step may the first be above the second.
ORDERED = (
    *((f"{signal}_min", f"{signal}_max") for signal in ("x", "y", "u", "du")),
    ("lower", "upper"),
    ("sell", "buy"),
)

DOC = """\
**schedules
    Each is one value, or a column a step with the last one held, and counts for this call only.
    It is stacked, a dict by name, or a pandas object, which is read by its labels.
    `x_ref`, `y_ref`, `x_min`, `x_max`, `y_min`, `y_max`, `x_price`, and the diagonals `Q` and
    `Qy` start at t = 1. `u_ref`, `d`, `u_min`, `u_max`, `du_min`, `du_max`, `u_price`, the
    diagonal `R`, and the meters' `buy`, `sell` and `base` start at t = 0. `lower` and `upper`,
    by constraint or meter, start at the row's first step. `A` and `B`, by subsystem or by
    (source, target), start at t = 0 and have time in the third axis. `paid` is each meter's
    highest flow already billed. `forecast` is a DataFrame with a row a step from now on, and
    columns such as `site.buy` or `room.air.x_min`.
"""
