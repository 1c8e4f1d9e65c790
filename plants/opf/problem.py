"""A case as a separable problem: angles, outputs and flows, joined by buses and lines."""

import os

import numpy as np

from dmpc import Problem, Quadratic
from plants.opf.case import Case, read_case


def dc_opf(path: str | os.PathLike[str], convention: str = "pglib") -> Problem:
    """The DC optimal power flow of a MATPOWER case file, whose objective is the cost in $/h.

    With the "pglib" convention a line's susceptance is x / (r² + x²). With "matpower" it is
    1 / (x · tap), and phase shifts count.

    The blocks are "bus N" (its angle in radians), "generator K" (MW, a variable for each piece of
    its cost) and "line K" (MW), where K is the row in the file's table. The multiplier of the row
    "bus N" is the nodal price in $/MWh.
    """
    return build(read_case(path, convention))


def build(case: Case) -> Problem:
    """Variables are stacked as buses, lines, generators, and equalities as buses, lines."""
    buses, generators, lines, _ = case
    problem, free = Problem(), Quadratic(0.0)
    bus = [f"bus {number}" for number in buses.number]
    line = [f"line {row}" for row in lines.row]
    drawn: list[dict[str, object]] = [{} for _ in bus]  # what takes power from each bus
    for name, angle in zip(bus, buses.angle, strict=True):
        fixed = None if np.isnan(angle) else angle
        problem.add_block(name, free, lb=fixed, ub=fixed)
    for name, start, end, rating in zip(line, lines.start, lines.end, lines.rating, strict=True):
        problem.add_block(name, free, lb=-rating, ub=rating)
        drawn[start][name], drawn[end][name] = 1.0, -1.0
    for row, at, offer in zip(generators.row, generators.bus, generators.offers, strict=True):
        name, cost = f"generator {row}", Quadratic(2 * offer.c2, offer.c1, offer.c0)
        problem.add_block(name, cost, lb=offer.lower, ub=offer.upper)
        drawn[at][name] = -np.ones((1, cost.size))

    for name, terms, load in zip(bus, drawn, buses.load, strict=True):
        problem.add_rows(name, A=terms, b=[-load])
    sides = np.array([[1.0], [-1.0]])
    for k, name in enumerate(line):
        start, end, susceptance = bus[lines.start[k]], bus[lines.end[k]], lines.susceptance[k]
        problem.add_rows(
            name,
            A={name: 1.0, start: -susceptance, end: susceptance},
            b=-susceptance * lines.shift[k],
            C={start: sides, end: -sides},
            c=[lines.angle_max[k], -lines.angle_min[k]],
        )
    return problem
