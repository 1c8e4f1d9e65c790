"""Choosing the horizon by trying it in closed loop."""

from __future__ import annotations

import inspect
import math
import warnings
from collections.abc import Iterable
from itertools import islice
from numbers import Real
from typing import Any

import numpy as np

from dmpc.comm.link import CommunicationError, Link, connect
from dmpc.model import checks, keywords
from dmpc.model.network import Network
from dmpc.mpc.controller import MPC
from dmpc.mpc.plan import SolveError, SolveWarning
from dmpc.simulation import noise
from dmpc.simulation.progress import progress_bar
from dmpc.simulation.run import Run
from dmpc.simulation.simulate import simulate
from dmpc.simulation.sweep import Sweep, Trial
from dmpc.solvers.settings import positive_integer, positive_number

MAX_HORIZONS = 1_000


def tune_horizon(
    net: Network,
    x0: Any,
    steps: int,
    horizons: Iterable[int],
    *,
    within: float = 0.01,
    time_budget: float | None = None,
    progress: bool = True,
    **options: Any,
) -> Sweep:
    """Run the same closed loop with each of `horizons`, and recommend one.

    The recommendation is the shortest horizon that solves every step, costs at most the fraction
    `within` more than the best, and whose worst step takes at most `time_budget` seconds. The
    cost includes prices and the meters' bills.
    A horizon that fails is a row of the table. After Ctrl-C, the exception's `sweep` has the rows
    so far.

    Parameters
    ----------
    net, x0, steps
        A discrete network, the plant's first state, and the length of each run.
    horizons
        The horizons to try.
    within, time_budget
        The fraction by which the cost may exceed the best, and the seconds that a step may take.
    progress
        Whether to show a progress bar.
    **options
        Keywords of `MPC` and of `simulate`, schedules included. Every horizon meets the same noise.
        Here `on_failure` is "hold" by default, so that a run goes on after a failed step.

    Returns
    -------
    Sweep
    """
    horizons = _checked_horizons(horizons)
    if isinstance(within, bool) or not isinstance(within, Real):
        raise TypeError(f"within must be a fraction, such as 0.01 for 1%, got {within!r}")
    if not float(within) >= 0:
        raise ValueError(f"within must be a fraction ≥ 0, such as 0.01 for 1%, got {within!r}")
    if time_budget is not None:
        time_budget = positive_number("time_budget", time_budget)
    design, study = _split({"on_failure": "hold"} | options)
    if "seed" in study and not isinstance(study["seed"], int | np.integer):
        study["seed"] = noise.entropy(study["seed"])
    link = connect(design.get("comm"), design.get("timeout", 60.0))
    table: list[Trial] = []
    runs: dict[int, Run] = {}
    bills: dict[int, float] = {}
    total = link.total if design.get("local") else float

    def attempt(horizon: int) -> Trial:
        try:
            mpc = MPC(net, horizon, **design)
        except (MemoryError, ValueError) as error:
            if not runs and isinstance(error, ValueError):
                raise  # no shorter horizon shows that the other arguments are sound
            nan = math.nan
            return Trial(horizon, False, nan, nan, 0, 0, nan, nan, nan, f"not built: {error}")
        runs[horizon], last = _run(mpc, x0, steps, study)
        run = runs[horizon]
        if total(len(run.bills)) and not run.failure:
            bills[horizon] = total(sum(run.bills.values()))
        return _trial(horizon, run, total(run.cost), last, link)

    def sweep() -> Sweep:
        period = None if net.dt is True else net.dt
        return Sweep(
            table=tuple(table),
            runs=runs,
            period=period,
            within=within,
            time_budget=time_budget,
            bills=bills,
        )

    try:
        with progress_bar(horizons, "horizon", progress and link.rank == 0) as counter:
            table.extend(map(attempt, counter))
    except KeyboardInterrupt as interrupt:
        vars(interrupt)["sweep"] = sweep()
        raise
    return sweep()


def _checked_horizons(horizons: Any) -> list[int]:
    if not isinstance(horizons, Iterable) or isinstance(horizons, str):
        raise TypeError(f"horizons must be integers, such as range(2, 21), got {horizons!r:.80}")
    listed = list(islice(horizons, MAX_HORIZONS + 1))
    if not 1 <= len(listed) <= MAX_HORIZONS:
        found = "more" if listed else "none"
        raise ValueError(f"horizons must hold 1 to {MAX_HORIZONS:,} integers, got {found}")
    return sorted({positive_integer("each of horizons", horizon) for horizon in listed})


def _split(options: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The options of the controller, and those of the simulation."""
    design, study = (
        [p.name for p in inspect.signature(f).parameters.values() if p.kind is p.KEYWORD_ONLY]
        for f in (MPC, simulate)
    )
    study += keywords.NAMES
    for name in options:
        if name not in design + study:
            known = [*design, *study, "within", "time_budget"]
            raise TypeError(f"tune_horizon: {checks.unknown('option', name, known)}")
    return (
        {name: value for name, value in options.items() if name in design},
        {name: value for name, value in options.items() if name not in design},
    )


def _run(mpc: MPC, x0: Any, steps: int, study: dict[str, Any]) -> tuple[Run, list[str]]:
    """The run as far as it gets, and the status of a solve that ended it."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SolveWarning)
            return simulate(mpc, x0, steps, **study), []
    except SolveError as error:
        return vars(error)["run"], [error.plan.status]
    except CommunicationError:
        raise
    except Exception as error:
        # A plant that gives up in mid-run may have been driven there by this horizon.
        run = getattr(error, "run", None)
        if not isinstance(run, Run) or not run.steps:
            raise
        return run, []


def _trial(horizon: int, run: Run, cost: float, last: list[str], link: Link) -> Trial:
    statuses = [*run.status, *last]
    measured = [math.nan] * 4
    if run.steps:
        # All ranks must see one table, or they would recommend different horizons.
        times = run.solve_time
        own = [run.violation.max(), run.iterations.mean(), times.mean(), times.max()]
        measured = link.reduce(maxima=own)[1].tolist()
    violation, iterations, mean_time, worst_time = measured
    return Trial(
        horizon=horizon,
        feasible=run.solved,
        cost=math.nan if run.failure else cost,
        violation=violation,
        infeasible_steps=statuses.count("infeasible"),
        unsolved_steps=len(statuses) - statuses.count("solved"),
        mean_iterations=iterations,
        mean_time=mean_time,
        worst_time=worst_time,
        failure=run.failure,
    )
