"""Minimal realisations of transfer matrices."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dmpc._types import Array
from dmpc.model import checks

# Rank decisions, tried in turn. A direction this small is dropped if the response agrees after it.
_NEGLIGIBLE = (1e-7, 1e-9, 1e-11, 1e-13)
_AGREEMENT = 1e-7  # relative error of each entry's response, above the rounding of its polynomials
_FREQUENCIES = 12

Matrices = tuple[Array, Array, Array, Array]


def realise(where: str, entries: Sequence[Sequence[tuple[Any, Any]]], discrete: bool) -> Matrices:
    """A, B, C and D for a table of (numerator, denominator).

    Each entry gets its controller canonical form. If those together are not minimal, their
    controllable and observable part is returned, in other coordinates.
    """
    from scipy.linalg import block_diag

    outputs, inputs = len(entries), len(entries[0])
    forms = [_canonical(where, *entry) for row in entries for entry in row]
    A = block_diag(*(form[0] for form in forms))
    B, C = np.zeros((len(A), inputs)), np.zeros((outputs, len(A)))
    first = 0
    for (i, j), (_, c, _) in zip(np.ndindex(outputs, inputs), forms, strict=True):
        B[first : first + bool(len(c)), j] = 1.0
        C[i, first : first + len(c)] = c
        first += len(c)
    D = np.reshape([form[2] for form in forms], (outputs, inputs))
    if len(A) > 1:
        A, B, C = _minimal(A, B, C, discrete)
    return A, B, C, D


def _canonical(where: str, numerator: Any, denominator: Any) -> tuple[Array, Array, float]:
    """A, the row C and D of one entry. Its B is the first unit vector."""
    top, bottom = (
        np.trim_zeros(checks.finite(where, "the transfer function", p).ravel(), "f")
        for p in (numerator, denominator)
    )
    if len(top) > len(bottom) or not len(bottom):
        raise ValueError(f"{where}: the system has no state-space form: it is not proper")
    if not len(top):
        return np.zeros((0, 0)), np.zeros(0), 0.0
    top, bottom = np.pad(top, (len(bottom) - len(top), 0)) / bottom[0], bottom / bottom[0]
    A = np.eye(len(bottom) - 1, k=-1)
    A[:1] = -bottom[1:]
    return A, top[1:] - top[0] * bottom[1:], float(top[0])


def _minimal(A: Array, B: Array, C: Array, discrete: bool) -> tuple[Array, Array, Array]:
    from scipy.linalg import matrix_balance

    _, (scale, _) = matrix_balance(A, permute=False, separate=True)
    # The state of an entry counts as much as it adds to its output, whatever the input's unit.
    balanced, spread, gather = A * scale / scale[:, None], B / scale[:, None], C * scale
    starts = np.flatnonzero(B.any(axis=1))
    sizes = np.diff([*starts, len(A)])
    left = np.maximum.reduceat(abs(gather).max(axis=0), starts)
    right = abs(spread[starts]).max(axis=1)
    even = np.repeat(np.sqrt(right / np.where(left > 0, left, 1.0)), sizes)
    spread, gather = spread / even[:, None], gather * even
    # Fast sampling puts all poles near 1. A shift leaves the Krylov spaces as they are.
    shift = np.trace(A) / len(A) * np.eye(len(A))

    points = wanted = None
    for negligible in _NEGLIGIBLE:
        V = _krylov_basis(balanced - shift, spread, negligible)
        V = V @ _krylov_basis(V.T @ (balanced - shift).T @ V, (gather @ V).T, negligible)
        if V.shape[1] == len(A):
            break
        reduced = V.T @ balanced @ V, V.T @ spread, gather @ V
        if points is None or wanted is None:
            points = _test_points(A, discrete)
            wanted = _response(balanced, spread, gather, points)
        # An entry that is zero is judged by the others in its row.
        size = np.where(wanted == 0, abs(wanted).max(axis=2, keepdims=True), abs(wanted))
        if (abs(_response(*reduced, points) - wanted) <= _AGREEMENT * size).all():
            return reduced
    return A, B, C


def _krylov_basis(A: Array, B: Array, negligible: float) -> Array:
    """An orthonormal basis of the span of B, AB, A²B and so on, by Arnoldi's process."""
    basis, count, norm = np.zeros((len(A), len(A))), 0, np.linalg.norm(A, 1) if len(A) else 0.0
    pending: list[tuple[Array, Any]] = [(column, np.linalg.norm(column)) for column in B.T]
    while pending and count < len(A):
        vector, size = pending.pop(0)
        for _ in range(2):  # the second pass removes what rounding left of the first
            vector = vector - (basis[:count] @ vector) @ basis[:count]
        if (length := np.linalg.norm(vector)) > negligible * size:
            basis[count] = vector / length
            pending.append((A @ basis[count], norm))
            count += 1
    return basis[:count].T


def _test_points(A: Array, discrete: bool) -> Any:
    """Points on the unstable side, at frequencies from below the slowest pole to the fastest."""
    speeds = abs(np.linalg.eigvals(A) - discrete)
    speeds = speeds[speeds > 1e-7 * speeds.max()] if speeds.any() else np.ones(1)
    s = np.geomspace(speeds.min() / 3, speeds.max(), _FREQUENCIES) * np.exp(1.2j)
    return np.exp(s.real / len(A) + 1j * s.imag) if discrete else s


def _response(A: Array, B: Array, C: Array, points: Any) -> Any:
    return np.array([C @ np.linalg.solve(point * np.eye(len(A)) - A, B) for point in points])
