"""The checks that make a coupling."""

from collections.abc import Mapping
from typing import Any

from dmpc.dynamics.term import Term, declared, make_term
from dmpc.model import checks
from dmpc.model.dead_time import check_sampled
from dmpc.model.naming import PLAIN, by_rows_and_columns
from dmpc.model.parts import Coupling, Member, SampledDelay, Subsystem
from dmpc.model.period import common_period

RESAMPLE = (
    "sampling integrates the nonlinear dynamics, so only their params can change now; change the "
    "continuous network and sample it again"
)
UNCOUPLED = Coupling(None, None)


def coupling_matrices(
    where: str, old: Coupling, source: Member, target: Subsystem, A: Any, B: Any, E: Any
) -> Coupling:
    """`old`, with those of the matrices that are given."""
    rows = len(target.A)
    if type(A) not in PLAIN or type(B) not in PLAIN or type(E) not in PLAIN:
        A, B, E = (
            by_rows_and_columns(where, value, target.states, source.names(kind))
            for value, kind in zip((A, B, E), "xud", strict=True)
        )
    return Coupling(
        old.A if A is None else checks.matrix(where, "A", A, rows, source.n_x),
        old.B if B is None else checks.matrix(where, "B", B, rows, source.n_u),
        old.E if E is None else checks.matrix(where, "E", E, rows, source.n_d),
        old.delay,
        old.f,
    )


def with_delay_and_function(
    where: str,
    part: Coupling,
    source: Member,
    target: Subsystem,
    dt: float,
    given: Mapping[str, Any],
) -> Coupling:
    """`part`, with those of `delay`, `f` and `params` that are given."""
    f, params, delay = given["f"], given["params"], given["delay"]
    period = target.f.period if target.f is not None else 0.0
    changes_more = any(given[key] is not None for key in ("A", "B", "E", "delay"))
    if (period and changes_more) or (f is not None and getattr(f, "period", 0.0) != period):
        raise ValueError(f"{where}: {RESAMPLE}")
    if isinstance(delay, SampledDelay) and dt:
        part = part._replace(delay=delay)
    elif delay is not None:
        times = checks.delay(where, delay, 1, dt)
        part = part._replace(delay=None if times is None else float(times[0]))
    if f is not None or params is not None:
        if f is None and part.f is None:
            raise ValueError(f"{where}: params are given, but there is no f to take them")
        if f is not None and (system_dt := declared(where, f).get("dt")) is not None:
            common_period(where, dt, system_dt)
        if f is not None and params is None and part.f is not None and not isinstance(f, Term):
            params = part.f.params
        sizes = (target.n_x, source.n_x, source.n_u)
        part = part._replace(f=make_term(where, part.f if f is None else f, params, sizes))
    if part.f is not None and part.delay is not None:
        raise ValueError(f"{where}: delay does not work together with f; it needs A, B or E alone")
    check_sampled(where, part)
    return part
