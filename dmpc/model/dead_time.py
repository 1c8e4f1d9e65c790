"""A part's matrices, sorted by how late they act."""

from typing import Any

import numpy as np

from dmpc._types import Index
from dmpc.model.parts import Coupling, SampledDelay, Subsystem, Tap


def taps(part: Subsystem | Coupling) -> tuple[Tap, ...]:
    """All matrices of the right side by lag, except a subsystem's own A."""
    delay = part.delay
    if isinstance(delay, SampledDelay):
        return delay.taps
    if isinstance(part, Coupling):
        return (Tap(delay or 0, part.A, part.B, part.E),)  # type: ignore[arg-type]
    if delay is None:
        return (Tap(0, None, part.B, part.E),)
    late = (Tap(lag, None, part.B * (delay == lag), None) for lag in np.unique(delay).tolist())
    return (*late, Tap(0, None, None, part.E))


def feedthrough_lags(part: Subsystem) -> Index:
    """For each input, how many steps before t it was given if it acts on y(t) through D."""
    steps = part.delay.steps if isinstance(part.delay, SampledDelay) else part.delay
    return 1 + (np.zeros(part.n_u, np.int64) if steps is None else np.asarray(steps, np.int64))


def check_sampled(where: str, part: Subsystem | Coupling) -> None:
    """The taps of a sampled dead time hold only for the matrices that they were made from."""
    if not isinstance(part.delay, SampledDelay):
        return
    for key in "BE" if isinstance(part, Subsystem) else "ABE":
        whole: Any = getattr(part, key)
        terms = [M for tap in part.delay.taps if (M := getattr(tap, key)) is not None]
        if whole is None and not terms:
            continue
        fits = whole is not None and all(M.shape == whole.shape for M in terms)
        if not fits or (abs(sum(terms) - whole) > 1e-9 * sum(map(abs, terms))).any():
            raise ValueError(
                f"{where}: sampling has spread its dead time over several steps, so a new {key} "
                "needs a new delay too; or change the continuous network and sample it again"
            )
