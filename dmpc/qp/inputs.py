"""The data of a problem, copied into arrays or refused with the reason.

`name` opens each message, as in "block 'left': lb".
"""

from typing import Any

import numpy as np
from scipy import sparse

from dmpc._numbers import check_order, floats, rounding_of, side, weight_diagonal, with_length
from dmpc._types import Array
from dmpc.linalg.block_diagonal import definiteness, dense_definiteness

_ASYMMETRY = 1e-6  # relative to the diagonal
_NOISE = 1e-15  # relative to the largest entry; so much may stand beside a zero


def finite_reals(name: str, value: Any) -> Array:
    """A float copy of `value`, of any shape, with no NaN or infinity."""
    array = floats(name, value)
    if np.isnan(array).any():
        raise ValueError(f"{name} holds NaN")
    if np.isinf(array).any():
        raise ValueError(f"{name} must be finite, but holds infinity")
    return array


def finite_vector(name: str, value: Any, size: int) -> Array:
    """`size` finite numbers; a scalar is repeated."""
    return with_length(name, finite_reals(name, value), size)


def finite_scalar(name: str, value: Any) -> float:
    """One finite number."""
    array = finite_reals(name, value)
    if array.size != 1:
        raise ValueError(f"{name} must be one number, got shape {array.shape}")
    return float(array.item())


def bounds(where: str, lb: Any, ub: Any, size: int) -> tuple[Array, Array]:
    """Lower and upper bounds that do not cross."""
    lower, upper = side(f"{where}lb", lb, size, -np.inf), side(f"{where}ub", ub, size, np.inf)
    check_order(where, ("lb", "ub"), lower, upper)
    return lower, upper


def sparse_reals(name: str, value: Any) -> sparse.csr_array:
    """A finite copy of a sparse matrix that stores no zeros and no duplicates."""
    matrix = sparse.csr_array(value.reshape(1, -1) if value.ndim == 1 else value, copy=True)
    matrix.data = finite_reals(name, matrix.data)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def rows_of(name: str, value: Any, columns: int) -> Array | sparse.csr_array:
    """A finite matrix with `columns` columns, dense or sparse as it was given.

    A scalar stands for that multiple of the identity, and a flat list for the one row or column
    that fits.
    """
    matrix = sparse_reals(name, value) if sparse.issparse(value) else finite_reals(name, value)
    given = matrix.shape
    if matrix.ndim == 0:
        return matrix.reshape(1, 1) if columns == 1 else sparse.eye_array(columns).tocsr() * matrix
    if matrix.ndim == 1 and (columns == 1 or matrix.size in (0, columns)):
        matrix = matrix.reshape(-1, columns)
    if matrix.ndim != 2 or matrix.shape[1] != columns:
        hint = "; is it transposed?" if len(given) == 2 and given[0] == columns else ""
        raise ValueError(f"{name} must have {columns} columns, got shape {given}{hint}")
    return matrix


def hessian(name: str, value: Any, size: int) -> Array | sparse.csr_array:
    """A symmetric positive semidefinite matrix: its diagonal if it was given as one.

    Rounding errors are judged by the precision in which `value` is given.
    """
    matrix = sparse_reals(name, value) if sparse.issparse(value) else finite_reals(name, value)
    diagonal = weight_diagonal(name, matrix, size)
    if matrix.ndim < 2 or size == 1:
        return diagonal
    if isinstance(matrix, np.ndarray) and size > 100:
        matrix = sparse.csr_array(matrix)
    return _symmetric_semidefinite(name, matrix, np.sqrt(diagonal), rounding_of(value))


def _symmetric_semidefinite(
    name: str, matrix: Any, scale: Array, rounding: float
) -> Array | sparse.csr_array:
    skew = matrix - matrix.T
    i, j = skew.nonzero()
    if len(i):
        excess = np.abs(skew[i, j]) - max(_ASYMMETRY, rounding) * scale[i] * scale[j]
        excess -= _NOISE * scale.max() ** 2
        if excess.max() > 0:
            i, j = i[excess.argmax()], j[excess.argmax()]
            raise ValueError(
                f"{name} must be symmetric, with both triangles given, but entry [{i}, {j}] is "
                f"{matrix[i, j]:g} and entry [{j}, {i}] is {matrix[j, i]:g}"
            )
        matrix = (matrix + matrix.T) / 2
    if _semidefinite(matrix):
        return matrix
    shift = sparse.diags_array(rounding * scale**2)
    if _semidefinite(matrix := matrix + (shift if sparse.issparse(matrix) else shift.toarray())):
        return matrix
    raise ValueError(
        f"{name} must be positive semidefinite, but is indefinite; the problem is not convex"
    )


def _semidefinite(matrix: Any) -> bool:
    signs = definiteness(matrix) if sparse.issparse(matrix) else dense_definiteness(matrix[None])
    return bool(signs.min() >= 0)
