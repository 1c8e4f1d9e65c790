"""A solved power flow, in the terms of its case file."""

import os
from dataclasses import dataclass, field

import numpy as np

import dmpc
from dmpc._types import Array
from plants.opf.case import CONVENTIONS, Case, read_case
from plants.opf.explain import explain, line_name, unservable
from plants.opf.problem import build

_TOLERANCE = 1e-8  # prices need more accuracy than the cost does
_AT_LIMIT = 1e-5


@dataclass(frozen=True, repr=False)
class PowerFlow:
    """What `power_flow` returns. Generators and lines go by their row in the file, from 1.

    Attributes
    ----------
    status, cost
        How the solve ended, and the cost in $/h. Unless it is "solved", the tables are empty.
    dispatch, flows
        MW of each generator, and of each line from its first bus to its second.
    prices
        $/MWh by bus number; NaN in an island without a generator.
    congested
        The lines at a limit, each with that limit in words.
    conflicts
        If the case is infeasible, sentences that say why.
    """

    status: dmpc.Status
    cost: float
    _case: Case
    dispatch: dict[int, float] = field(default_factory=dict)
    flows: dict[int, float] = field(default_factory=dict)
    prices: dict[int, float] = field(default_factory=dict)
    congested: dict[int, str] = field(default_factory=dict)
    conflicts: list[str] = field(default_factory=list)

    def __repr__(self) -> str:
        buses, generators, lines, convention = self._case
        text = [
            f"DC optimal power flow: {self.status}",
            f"In service: buses {len(buses.number)}, generators {len(generators.row)}, lines "
            f"{len(lines.row)}, islands {buses.island.max() + 1}; load {buses.load.sum():.2f} MW",
            f"Flow convention: {convention} ({CONVENTIONS[convention]})",
        ]
        if self.status != "solved":
            return "\n".join(text + (self.conflicts or [self.status.advice]))
        text += [f"Cost: {self.cost:.4f} $/h", "", "Dispatch"]
        text.append(f"{'generator':>11}{'bus':>9}{'MW':>12}{'Pmin':>12}{'Pmax':>12}")
        for row, at, low, high, _ in zip(*generators, strict=True):
            output = self.dispatch[row]
            text.append(f"{row:11} {buses.number[at]:8} {output:z11.2f} {low:11.2f} {high:11.2f}")
        text += ["", "Nodal prices", f"{'bus':>11}{'$/MWh':>12}"]
        for number, price in self.prices.items():
            text.append(
                f"{number:11} " + ("no supply".rjust(11) if np.isnan(price) else f"{price:z11.3f}")
            )
        text += ["", "Congested lines" + ("" if self.congested else ": none")]
        for k, row in enumerate(lines.row.tolist()):
            if row in self.congested:
                name = line_name(self._case, k)
                text.append(f"  {name}: {self.flows[row]:z.2f} MW, at its {self.congested[row]}")
        return "\n".join(text)


def power_flow(path: str | os.PathLike[str], convention: str = "pglib") -> PowerFlow:
    """Solve `dc_opf(path, convention)`, and name its dispatch, prices and congested lines."""
    case = read_case(path, convention)
    if reasons := unservable(case):
        return PowerFlow(dmpc.Status.INFEASIBLE, np.inf, case, conflicts=reasons)
    buses, generators, lines, _ = case
    problem = build(case)
    result = dmpc.solve(problem, tol=_TOLERANCE)
    if result.status != "solved":
        reasons = explain(case, problem, result.certificate) if result.certificate else []
        return PowerFlow(result.status, result.objective, case, conflicts=reasons)
    count = len(buses.number)
    angles, flows, _ = np.split(result.z, [count, count + len(lines.row)])
    supplied = np.isin(buses.island, buses.island[generators.bus])
    prices = np.where(supplied, result.nu[:count], np.nan)
    return PowerFlow(
        result.status,
        result.objective,
        case,
        dispatch={
            row: float(result.z[problem.variables(f"generator {row}")].sum())
            for row in generators.row.tolist()
        },
        flows=dict(zip(lines.row.tolist(), flows.tolist(), strict=True)),
        prices=dict(zip(buses.number.tolist(), prices.tolist(), strict=True)),
        congested=_congested(case, angles, flows),
    )


def _congested(case: Case, angles: Array, flows: Array) -> dict[int, str]:
    lines, limits = case.lines, {}
    spread = angles[lines.start] - angles[lines.end]
    for k, row in enumerate(lines.row.tolist()):
        for limit in (lines.angle_min[k], lines.angle_max[k]):
            if np.isclose(spread[k], limit, rtol=_AT_LIMIT):
                limits[row] = f"angle limit of {np.degrees(limit):g}°"
        if np.isclose(abs(flows[k]), lines.rating[k], rtol=_AT_LIMIT):
            limits[row] = f"rating of {lines.rating[k]:g} MW"
    return limits
