"""What a user may ask of a solve."""

import math
from dataclasses import dataclass
from numbers import Integral, Real

# The field's names for two methods, and the names that plans and results report.
_SYNONYMS = {"dual-cg": "dg-fast", "interior-point": "newton"}
METHODS = ("auto", *_SYNONYMS, *_SYNONYMS.values(), "dg", "dg-central")


def positive_number(name: str, value: object) -> float:
    """`value` as a float above zero, or an error that names the argument."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a positive number, got {value!r}")
    if not float(value) > 0:
        raise ValueError(f"{name} must be a positive number, got {value!r}")
    return float(value)


def positive_integer(name: str, value: object) -> int:
    """`value` as an int above zero, or an error that names the argument."""
    if isinstance(value, float) and value.is_integer():  # such as 1e4
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a positive integer, got {value!r}")
    if int(value) < 1:
        raise ValueError(f"{name} must be a positive integer, got {value!r}")
    return int(value)


@dataclass(frozen=True)
class Settings:
    """Method, accuracy and limits. `max_iter` counts the iterations of all methods together."""

    method: str
    tol: float
    max_iter: int | None = None
    time_limit: float | None = None
    verbose: bool = False

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise ValueError(f"method must be one of {', '.join(METHODS)}; got {self.method!r}")
        object.__setattr__(self, "method", _SYNONYMS.get(self.method, self.method))
        if self.verbose not in (True, False):
            raise TypeError(f"verbose must be True or False, got {self.verbose!r:.80}")
        if positive_number("tol", self.tol) >= 1:
            raise ValueError(f"tol is relative and must be below 1, got {self.tol!r}")
        if self.max_iter is not None:
            object.__setattr__(self, "max_iter", positive_integer("max_iter", self.max_iter))
        if self.time_limit is not None:
            positive_number("time_limit", self.time_limit)

    def deadline(self, started: float) -> float:
        """The `time.perf_counter` reading at which a solve begun at `started` must end."""
        return math.inf if self.time_limit is None else started + self.time_limit
