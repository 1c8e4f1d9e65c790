"""Why a case is infeasible, in terms of its lines, generators and buses."""

import numpy as np

from dmpc import Problem
from dmpc._types import Array, Index
from dmpc.problem.conflicts import Proof
from plants.opf.case import Case

_LISTED = 10


def line_name(case: Case, k: int) -> str:
    """Line `k` of those in service, as the file numbers it."""
    lines, number = case.lines, case.buses.number
    return f"line {lines.row[k]} (bus {number[lines.start[k]]} to {number[lines.end[k]]})"


def unservable(case: Case) -> list[str]:
    """A sentence for each island whose generators cannot match its load, whatever its lines do."""
    buses, generators, *_ = case
    load, owner = np.bincount(buses.island, buses.load), buses.island[generators.bus]
    least, most = (np.bincount(owner, p, len(load)) for p in (generators.p_min, generators.p_max))
    rounding = 1e-9 * np.bincount(buses.island, np.abs(buses.load))
    sentences = []
    for k in np.flatnonzero((load > most + rounding) | (load < least - rounding)):
        members = _buses(buses.number[buses.island == k])
        where = "The network" if len(load) == 1 else f"The island of {members}"
        if k not in owner:
            supply = "no generator in service"
        elif load[k] > most[k]:
            supply = f"its generators give at most {most[k]:g} MW: {load[k] - most[k]:g} MW short"
        else:
            supply = f"its generators give at least {least[k]:g} MW (Pmin)"
        sentences.append(f"{where} has a load of {load[k]:g} MW, but {supply}.")
    return sentences


def explain(case: Case, problem: Problem, proof: Proof) -> list[str]:
    """The limits in a certificate, each with the change that would lift this conflict alone."""
    buses, generators, lines, _ = case
    count = len(buses.number)
    ratings, angles, outputs = [], [], []
    for k in _strongest(proof.bounds[count : count + len(lines.row)]):
        more = proof.margin / abs(proof.bounds[count + k])
        ratings.append(
            f"the rating of {line_name(case, k)}, {lines.rating[k]:g} MW (needs {more:.4g} MW more)"
        )
    for row in _strongest(proof.mu):
        k, lower = divmod(row, 2)
        limit, more = np.degrees(
            [(lines.angle_min if lower else lines.angle_max)[k], proof.margin / proof.mu[row]]
        )
        angles.append(
            f"the angle limit of {line_name(case, k)}, {limit:g}° (needs {more:.4g}° more)"
        )
    weights = np.array(
        [proof.bounds[problem.variables(f"generator {r}")[0]] for r in generators.row]
    )
    for k in _strongest(weights):
        key, limit = ("Pmax", generators.p_max) if weights[k] > 0 else ("Pmin", generators.p_min)
        outputs.append(
            f"{key} of generator {generators.row[k]} at bus {buses.number[generators.bus[k]]}, "
            f"{limit[k]:g} MW (needs {proof.margin / abs(weights[k]):.4g} MW "
            f"{'more' if weights[k] > 0 else 'less'})"
        )
    loaded = _buses(buses.number[_strongest(proof.nu[:count] * (buses.load != 0))])
    sentences = [
        "These limits cannot all hold" + (f" with the load at {loaded}." if loaded else "."),
        "Any one of the changes in brackets lifts this conflict, though others may remain:",
    ]
    for limits in (ratings, angles, outputs):
        sentences += [f"  {limit}" for limit in limits[:_LISTED]]
        if len(limits) > _LISTED:
            sentences.append(f"  and {len(limits) - _LISTED} more of this kind")
    fixed = buses.number[np.flatnonzero(proof.bounds[:count])]
    if len(fixed) > 1:
        sentences.append(f"  the fixed angles of the reference {_buses(fixed)}")
    return sentences


def _strongest(weights: Array) -> Index:
    """The entries that rounding does not account for, the largest first."""
    size = np.abs(weights)
    return np.argsort(-size, kind="stable")[: np.count_nonzero(size > 1e-9 * size.max(initial=0))]


def _buses(numbers: Index) -> str:
    if not len(numbers):
        return ""
    rest = f" and {len(numbers) - _LISTED} more" if len(numbers) > _LISTED else ""
    return (
        f"{'bus' if len(numbers) == 1 else 'buses'} {', '.join(map(str, numbers[:_LISTED]))}{rest}"
    )
