"""The outcome of trying several horizons, and the choice among them."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from dmpc.display.text import Summary, duration, pandas, write_csv
from dmpc.simulation.run import Run


class Trial(NamedTuple):
    """One horizon's closed loop. Times are in seconds, and a run that ended early costs NaN."""

    horizon: int
    feasible: bool  # every step was solved
    cost: float
    violation: float
    infeasible_steps: int
    unsolved_steps: int  # for any reason, the infeasible ones included
    mean_iterations: float
    mean_time: float
    worst_time: float
    failure: str | None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Sweep:
    """What `tune_horizon` returns.

    `table` has a `Trial` for each horizon, in rising order, and `runs` maps horizons to their
    runs. `period` is the sample period, or `None` where it is unspecified. With meters, `bills`
    has the sum of each completed run's bills, which is part of its cost.
    """

    table: tuple[Trial, ...]
    runs: dict[int, Run]
    period: float | None
    within: float
    time_budget: float | None
    bills: dict[int, float] = field(default_factory=dict)

    @property
    def recommended(self) -> int | None:
        """The shortest horizon that is feasible, near the best cost and quick enough, if any."""
        return next((row.horizon for row in self._near_best() if self._in_time(row)), None)

    @property
    def reason(self) -> str:
        """Why that horizon is recommended, or why none is."""
        best, near = self._best(), self._near_best()
        if best is None:
            return (
                "No horizon is recommended: none solved every step. Try longer horizons, or make "
                "the state limits soft."
            )
        margin = f"within {100 * self.within:g}% of the best cost"
        if self.time_budget is None:
            return self._because(near[0], f" and is {margin}", best)
        budget = f"the time budget of {duration(self.time_budget)}"
        for row in filter(self._in_time, near):
            return self._because(row, f", is {margin} and keeps to {budget}", best)
        quickest = min(near, key=lambda row: row.worst_time)
        text = (
            f"No horizon is recommended: of those {margin}, even N = {quickest.horizon} needs "
            f"{duration(quickest.worst_time)} for its worst step, more than {budget}."
        )
        if affordable := [row for row in self.table if row.feasible and self._in_time(row)]:
            row = min(affordable, key=lambda row: row.cost)
            text += (
                f" The best within the budget is N = {row.horizon}, which costs "
                f"{self._excess(row):.2%} more."
            )
        return text

    def plot(self, ax: Any = None) -> Any:
        """Draw cost, violations, step times and iterations, and return the four Matplotlib axes."""
        from dmpc.display.plots.sweep import plot_sweep

        names = [name for name in Trial._fields if name != "failure"]
        columns = {n: np.array([getattr(row, n) for row in self.table], float) for n in names}
        columns["excess"] = np.array([self._excess(row) for row in self.table])
        return plot_sweep(columns, self.recommended, self.within, self.period, self.time_budget, ax)

    def to_pandas(self) -> Any:
        """The table in pandas, indexed by horizon."""
        header, rows = self._rows()
        return pandas().DataFrame(rows, columns=header).set_index("horizon")

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the table to a file."""
        write_csv(path, *self._rows())

    def __repr__(self) -> str:
        return self._summary().text()

    def _repr_html_(self) -> str:
        return self._summary().html()

    def _rows(self) -> tuple[tuple[str, ...], list[tuple[Any, ...]]]:
        if not self.bills:
            return Trial._fields, list(self.table)
        rows = [(*row, self.bills.get(row.horizon, math.nan)) for row in self.table]
        return (*Trial._fields, "bill"), rows

    def _best(self) -> Trial | None:
        ranked = [row for row in self.table if row.feasible and math.isfinite(row.cost)]
        return min(ranked, key=lambda row: row.cost, default=None)

    def _excess(self, row: Trial) -> float:
        """By what fraction a trial costs more than the best, which with prices may be a gain."""
        best = self._best()
        if best is None or math.isnan(row.cost):
            return math.nan
        if row.cost == best.cost:
            return 0.0
        return (row.cost - best.cost) / abs(best.cost) if best.cost else math.inf

    def _near_best(self) -> list[Trial]:
        return [row for row in self.table if row.feasible and self._excess(row) <= self.within]

    def _in_time(self, row: Trial) -> bool:
        return self.time_budget is None or row.worst_time <= self.time_budget

    def _because(self, row: Trial, conditions: str, best: Trial) -> str:
        text = f"N = {row.horizon} is the shortest horizon that solves every step{conditions}."
        if row is not best:
            text += f" It costs {self._excess(row):.2%} more than N = {best.horizon}."
        elif row is self.table[-1]:
            text += " It is also the longest that was tried, so a longer one may do better."
        if self.period is not None and row.worst_time > self.period:
            text += f" Its worst step, {duration(row.worst_time)}, exceeds the sample period."
        return text

    def _summary(self) -> Summary:
        recommended = self.recommended

        def cells(row: Trial) -> list[str]:
            shown = [
                (row.cost, f"{row.cost:.6g}"),
                (self._excess(row), f"{self._excess(row):,.2%}"),
                (row.violation, f"{row.violation:.2g}"),
                (row.infeasible_steps, f"{row.infeasible_steps:,}"),
                (row.mean_iterations, f"{row.mean_iterations:.1f}"),
                (row.mean_time, duration(row.mean_time)),
                (row.worst_time, duration(row.worst_time)),
            ]
            if self.bills:
                bill = self.bills.get(row.horizon, math.nan)
                shown.insert(1, (bill, f"{bill:.6g}"))
            if self.period is not None:
                shown.append((row.worst_time, f"{row.worst_time / self.period:,.2%}"))
            note = "recommended" if row.horizon == recommended else ""
            if not row.feasible:
                note = "ended early" if row.failure else f"{row.unsolved_steps:,} unsolved"
            return [str(row.horizon), *("-" if math.isnan(v) else text for v, text in shown), note]

        header = ["N", "cost", *["bill"] * bool(self.bills), "above best", "violation"]
        header += ["infeasible", "iterations"]
        header += ["mean step", "worst step", *["of period"] * (self.period is not None), ""]
        failures = [f"N = {row.horizon}: {row.failure}" for row in self.table if row.failure]
        return Summary(self.reason, [header, *map(cells, self.table)], failures)
