"""The Maros-Meszaros and mpc_qpbenchmark problems, as arguments of `Problem.from_qp`."""

import json
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import io, sparse

DATA = Path(__file__).parents[3] / "shared" / "data"


class Case(NamedTuple):
    """The optimum includes the constant, which `from_qp` does not take."""

    arguments: dict
    constant: float
    optimum: float | None

    def error(self, z):
        """The objective's error: relative, or absolute where the optimum is 0."""
        objective = z @ (self.arguments["Q"] @ z) / 2 + self.arguments["q"] @ z + self.constant
        return abs(objective - self.optimum) / (abs(self.optimum) or 1.0)

    def violation(self, z):
        """The largest excess over a limit, relative to that row's terms where they exceed 1."""
        A, b, C, c, lb, ub = (self.arguments[key] for key in ("A", "b", "C", "c", "lb", "ub"))
        excess = [
            np.abs(A @ z - b) / np.maximum(abs(A) @ np.abs(z), 1),
            (C @ z - c) / np.maximum(abs(C) @ np.abs(z), 1),
            lb - z,
            z - ub,
        ]
        return np.concatenate(excess).max(initial=0)


def files(folder=DATA):
    return sorted([*folder.glob("maros_meszaros/*.mat"), *folder.glob("mpc_qp/*.npz")])


def load(path):
    arguments, constant = _maros_meszaros(path) if path.suffix == ".mat" else (_mpc_qp(path), 0.0)
    optima = json.loads((path.parents[1] / "optima.json").read_text())
    return Case(arguments, constant, optima.get(path.stem))


def _maros_meszaros(path):
    """The file has l ≤ A x ≤ u, with the bounds as the last rows."""
    data = io.loadmat(path)
    q, low, high = (data[key].astype(float).ravel() for key in "qlu")
    low[low <= -1e20], high[high >= 1e20] = -np.inf, np.inf
    m = len(low) - len(q)
    rows, lower, upper = sparse.csr_array(data["A"], dtype=float)[:m], low[:m], high[:m]
    equal = lower == upper
    above, below = ~equal & np.isfinite(upper), ~equal & np.isfinite(lower)
    arguments = {
        "Q": sparse.csr_array(data["P"], dtype=float),
        "q": q,
        "A": rows[equal],
        "b": upper[equal],
        "C": sparse.vstack([rows[above], -rows[below]], format="csr"),
        "c": np.concatenate([upper[above], -lower[below]]),
        "lb": low[m:],
        "ub": high[m:],
    }
    return arguments, float(data["r"].item())


def _mpc_qp(path):
    with np.load(path) as data:
        n = len(data["q"])

        def part(key, absent):
            try:
                return data[key].astype(float)
            except ValueError:  # an absent part is stored as an object, which needs pickle
                return absent

        return {
            "Q": sparse.csr_array(data["P"]),
            "q": data["q"],
            "A": sparse.csr_array(part("A", np.zeros((0, n)))),
            "b": part("b", np.zeros(0)),
            "C": sparse.csr_array(part("G", np.zeros((0, n)))),
            "c": part("h", np.zeros(0)),
            "lb": part("lb", np.full(n, -np.inf)),
            "ub": part("ub", np.full(n, np.inf)),
        }
