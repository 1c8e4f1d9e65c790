"""GMRES for vectors that are spread over ranks, which SciPy's cannot take."""

import math
import warnings
from collections.abc import Callable

import numpy as np

from dmpc._types import Array
from dmpc.comm.link import Link

_BASIS = 300


def gmres(apply: Callable[[Array], Array], b: Array, link: Link, tol: float) -> Array:
    """The v for which apply(v) is nearest to b, to the relative `tol`, or with a warning."""
    from scipy.linalg import solve_triangular

    size = math.sqrt(link.total(float(b @ b)))
    if not 0 < size < math.inf:
        return b
    basis = np.empty((_BASIS + 1, len(b)))
    basis[0] = b / size
    # `turn` gathers the rotations that make the Hessenberg matrix the triangle `upper`.
    upper, turn = np.zeros((_BASIS, _BASIS)), np.eye(_BASIS + 1)
    for k in range(_BASIS):
        vector, column = apply(basis[k]), np.zeros(k + 1)
        for _ in range(2):
            shares = link.reduce(sums=basis[: k + 1] @ vector)[0]
            vector, column = vector - shares @ basis[: k + 1], column + shares
        rest = math.sqrt(link.total(float(vector @ vector)))
        column = turn[: k + 1, : k + 1] @ column
        pivot = math.hypot(column[k], rest)
        turn[k : k + 2] = (
            np.array([[column[k], rest], [-rest, column[k]]]) @ turn[k : k + 2] / pivot
        )
        upper[:k, k], upper[k, k] = column[:k], pivot
        if abs(turn[k + 1, 0]) <= tol:
            break
        basis[k + 1] = vector / rest
    else:
        warnings.warn(
            f"the ranks did not settle the steady state in {_BASIS} rounds, so an offset may "
            "remain; use fewer ranks, or give each rank the whole network",
            RuntimeWarning,
            stacklevel=2,
        )
    return solve_triangular(upper[: k + 1, : k + 1], size * turn[: k + 1, 0]) @ basis[: k + 1]
