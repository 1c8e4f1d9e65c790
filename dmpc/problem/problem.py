"""A separable convex problem on a bipartite graph."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from dmpc._numbers import side, unknown
from dmpc._types import Array, Index
from dmpc.linalg.block_diagonal import members
from dmpc.problem import assembly
from dmpc.problem.assembly import Block, Rows
from dmpc.qp import inputs
from dmpc.qp.costs import LocalCost, Logistic, Quadratic
from dmpc.qp.general import QP
from dmpc.qp.paper_form import PaperForm
from dmpc.qp.separable import Separable, Term
from dmpc.solvers.dual_gradient.lagrangian import Lagrangian
from dmpc.solvers.dual_gradient.step_sizes import StepSizes
from dmpc.solvers.settings import positive_integer, positive_number


class Problem:
    """A separable convex problem, for `solve`.

        minimise Σ_i f_i(z_i)   subject to   A z = b,   C z ≤ c,   lb ≤ z ≤ ub

    Variables come in named blocks i, and rows in named blocks j. Both are stacked in the order
    in which they were added.

    Examples
    --------
    >>> problem = Problem()
    >>> problem.add_block("cheap", Quadratic(1), lb=0)
    >>> problem.add_block("dear", Quadratic(3), lb=0)
    >>> problem.add_rows("demand", A={"cheap": 1, "dear": 1}, b=4)
    >>> problem
    <Problem: 2 variables in 2 blocks; 1 equalities and 0 inequalities in 1 row blocks>
    """

    def __init__(self) -> None:
        self._blocks: dict[str, Index] = {}
        self._rows: dict[str, int] = {}
        self._given: dict[str, LocalCost] = {}
        self._size = 0
        self._unnamed = (0, 0)  # how many blocks and row blocks `from_qp` made up
        self._constant = 0.0  # of the cost, where it belongs to no block
        self._assembled = assembly.empty()
        self._new_blocks: list[Block] = []
        self._new_rows: list[Rows] = []

    @classmethod
    def from_qp(
        cls,
        Q: Any,
        q: ArrayLike,
        *,
        A: Any = None,
        b: ArrayLike | None = None,
        C: Any = None,
        c: ArrayLike | None = None,
        lb: ArrayLike | None = None,
        ub: ArrayLike | None = None,
        constant: float = 0.0,
    ) -> Problem:
        """The problem with the cost ½ zᵀQz + qᵀz + constant, from dense or sparse matrices.

        The blocks are the finest that Q allows, and are named "block 0", "block 1", ….

        Parameters
        ----------
        Q : scalar, diagonal or matrix
            Symmetric and positive semidefinite, with both triangles given.
        q : array_like
            The linear cost.
        A, b, C, c : optional
            The rows A z = b and C z ≤ c. An infinite entry of `c` is no limit.
        lb, ub : array_like, optional
            The bounds, which may be infinite.
        constant : float
            It counts in the objective.
        """
        linear = inputs.finite_reals("q", q)
        shape = (Q if sparse.issparse(Q) else inputs.finite_reals("Q", Q)).shape
        n = shape[0] if shape and not linear.ndim else linear.size
        if n == 0:
            raise ValueError("q is empty: a problem needs at least one variable")
        linear = inputs.finite_vector("q", linear, n)
        constant = inputs.finite_scalar("constant", constant)
        block = Block(inputs.hessian("Q", Q, n), linear, constant, *inputs.bounds("", lb, ub, n))
        _check_paired("", A=A, b=b)
        _check_paired("", C=C, c=c)
        A = inputs.rows_of("A", [] if A is None else A, n)
        C = inputs.rows_of("C", [] if C is None else C, n)
        b = inputs.finite_vector("b", [] if b is None else b, A.shape[0])
        qp = assembly.from_matrices(block, A, b, C, side("c", c, C.shape[0], np.inf))
        counts = qp.variable_block.max() + 1, qp.row_block.max(initial=-1) + 1
        problem = cls._of(
            qp, [f"block {i}" for i in range(counts[0])], [f"rows {j}" for j in range(counts[1])]
        )
        problem._unnamed = counts
        return problem

    @classmethod
    def _from_share(cls, qp: QP, block_names: Sequence[str], row_names: Sequence[str]) -> Problem:
        """The paper's form of a controller's QP, in one process."""
        form = PaperForm(Separable.of(qp), qp.variable_block)
        slacks = [f"{row_names[j]} (slack)" for j in form.softened]
        return cls._of(form.filled(qp), [*block_names, *slacks], row_names)

    @classmethod
    def _of(cls, qp: Separable, block_names: Sequence[str], row_names: Sequence[str]) -> Problem:
        problem = cls()
        indices = members(qp.variable_block, len(block_names))
        problem._blocks = dict(zip(block_names, indices, strict=True))
        problem._rows = {name: j for j, name in enumerate(row_names)}
        problem._size, problem._assembled = len(qp.q), qp
        problem._constant = qp.constant
        return problem

    def add_block(
        self,
        name: str,
        cost: Quadratic | LocalCost,
        *,
        lb: ArrayLike | None = None,
        ub: ArrayLike | None = None,
    ) -> None:
        """Add the variables z_i, with their cost and their bounds.

        Parameters
        ----------
        name : str
            New among the blocks.
        cost : Quadratic, Logistic or LocalCost
            f_i, which also sets the number of variables.
        lb, ub : array_like, optional
            One bound for all, or one a variable.
        """
        _check_new("block", name, self._blocks)
        where = f"block {name!r}: "
        if isinstance(cost, Quadratic) and type(cost) in (Quadratic, Logistic):
            Q, q, constant = cost._Q, cost.q.copy(), cost.constant
        elif isinstance(cost, LocalCost):
            q = np.zeros(positive_integer(f"{where}the cost's size", cost.size))
            sigma = positive_number(f"{where}the cost's sigma", cost.sigma)
            Q, constant = q + inputs.finite_scalar(f"{where}the cost's sigma", sigma), 0.0
        else:
            raise TypeError(
                f"{where}cost must be a Quadratic, a Logistic, or have size, sigma, value and "
                f"gradient as a LocalCost does; got {cost!r:.80}"
            )
        bounds, index = inputs.bounds(where, lb, ub, len(q)), self._size + np.arange(len(q))
        self._blocks[name], self._given[name] = index, cost  # type: ignore[assignment]
        term = None if type(cost) is Quadratic else Term(name, index, self._given[name])
        self._new_blocks.append(Block(Q, q, constant, *bounds, term))
        self._size += len(q)

    def add_rows(
        self,
        name: str,
        *,
        A: Mapping[str, Any] | None = None,
        b: ArrayLike | None = None,
        C: Mapping[str, Any] | None = None,
        c: ArrayLike | None = None,
    ) -> None:
        """Add the row block Σ_i A[i] z_i = b and Σ_i C[i] z_i ≤ c, or either half.

        Parameters
        ----------
        name : str
            New among the row blocks.
        A, C : dict, optional
            A matrix for each block's name. A scalar is that multiple of the identity.
        b, c : array_like, optional
            One right-hand side for all rows, or one a row.
        """
        _check_new("row block", name, self._rows)
        where = f"rows {name!r}: "
        _check_paired(where, A=A, b=b)
        _check_paired(where, C=C, c=c)
        if A is None and C is None:
            raise ValueError(f"{where}give A and b, or C and c, or all four")
        groups, label = [], len(self._rows)
        if A is not None:
            entries, count = self._entries(where, "A", A, b)
            b = inputs.finite_vector(f"{where}b", b, count)
            groups.append(Rows(label, entries, b, b))
        if C is not None:
            entries, count = self._entries(where, "C", C, c)
            c = side(f"{where}c", c, count, np.inf)
            groups.append(Rows(label, entries, np.full(count, -np.inf), c))
        self._new_rows += groups
        self._rows[name] = label

    def _entries(
        self, where: str, letter: str, matrices: Any, sides: Any
    ) -> tuple[list[assembly.Entries], int]:
        if not isinstance(matrices, Mapping):
            raise TypeError(
                f"{where}{letter} must be a dict from block names to matrices, got {matrices!r:.80}"
            )
        entries: list[assembly.Entries] = []
        count = 0 if matrices else np.size(sides)
        for block, value in matrices.items():
            index = _look_up("block", block, self._blocks, where)
            matrix = inputs.rows_of(f"{where}{letter}[{block!r}]", value, len(index))
            if entries and matrix.shape[0] != count:
                raise ValueError(
                    f"{where}{letter}[{block!r}] has {matrix.shape[0]} rows, but "
                    f"{letter}[{next(iter(matrices))!r}] has {count}"
                )
            count = matrix.shape[0]
            entries.append(assembly.entries_of(matrix, index))
        return entries, count

    @property
    def _qp(self) -> Separable:
        if self._new_blocks:
            first = len(self._blocks) - len(self._new_blocks)
            qp = assembly.with_blocks(self._assembled, self._new_blocks, first)
            self._assembled, self._new_blocks = qp, []
        if self._new_rows:
            qp = assembly.with_rows(self._assembled, self._new_rows)
            self._assembled, self._new_rows = qp, []
        return self._assembled

    @property
    def _split(self) -> int:
        """The number of equalities, which come first."""
        return int(np.count_nonzero(self._qp.lower > -np.inf))

    @property
    def A(self) -> sparse.csr_array:
        """The matrix of the equalities."""
        return self._qp.G[: self._split]

    @property
    def b(self) -> Array:
        """The right-hand side of the equalities."""
        return self._qp.upper[: self._split].copy()

    @property
    def C(self) -> sparse.csr_array:
        """The matrix of the inequalities."""
        return self._qp.G[self._split :]

    @property
    def c(self) -> Array:
        """The right-hand side of the inequalities."""
        return self._qp.upper[self._split :].copy()

    @property
    def costs(self) -> dict[str, Quadratic | LocalCost]:
        """Each block's cost f_i, by name. A quadratic one has Q_i as its attribute `Q`."""
        qp, costs = self._qp, dict[str, Quadratic | LocalCost]()
        diagonal = qp.P.diagonal()
        constant = self._constant
        for name, index in self._blocks.items():
            if name in self._given:
                costs[name] = self._given[name]
            else:
                Q = diagonal[index] if len(index) == 1 else qp.P[index][:, index]
                costs[name], constant = Quadratic(Q, qp.q[index], constant), 0.0
        return costs

    def variables(self, name: str) -> Index:
        """Where the block `name` stands in z."""
        return _look_up("block", name, self._blocks).copy()

    def equalities(self, name: str) -> Index:
        """Where the equalities of the row block `name` stand in A, b and nu."""
        label = _look_up("row block", name, self._rows)
        return np.flatnonzero(self._qp.row_block[: self._split] == label)

    def inequalities(self, name: str) -> Index:
        """Where the inequalities of the row block `name` stand in C, c and mu."""
        label = _look_up("row block", name, self._rows)
        return np.flatnonzero(self._qp.row_block[self._split :] == label)

    def step_sizes(self) -> StepSizes:
        """The constants `L`, `W`, `L_d` and `omega` of the methods "dg" and "dg-central"."""
        return StepSizes(Lagrangian(self._qp.without_far_limits(), list(self._blocks)))

    def to_qp(self) -> dict[str, Any]:
        """Copies of Q, q, A, b, C, c, lb and ub, as `from_qp` takes them, less the `constant`."""
        qp, terms = self._qp, self._qp.terms
        if terms:
            raise ValueError(f"the problem is no QP: block {terms[0].name!r} has another cost")
        own = {"Q": qp.P.copy(), "q": qp.q.copy(), "A": self.A, "b": self.b, "C": self.C}
        return own | {"c": self.c, "lb": qp.lb.copy(), "ub": qp.ub.copy()}

    @property
    def constant(self) -> float:
        """The constant part of the quadratic costs."""
        return self._qp.constant

    def __repr__(self) -> str:
        return (
            f"<Problem: {self._size} variables in {len(self._blocks)} blocks; {len(self.b)} "
            f"equalities and {len(self.c)} inequalities in {len(self._rows)} row blocks>"
        )


def _check_new(kind: str, name: object, taken: Mapping[str, Any]) -> None:
    if not isinstance(name, str):
        raise TypeError(f"a {kind}'s name must be a string, got {name!r:.80}")
    if name in taken:
        raise ValueError(f"there is already a {kind} named {name!r}")


def _check_paired(where: str, **pair: object) -> None:
    given, missing = sorted(pair, key=lambda name: pair[name] is None)
    if pair[given] is not None and pair[missing] is None:
        raise ValueError(f"{where}{given} is given without {missing}")


def _look_up(kind: str, name: str, table: Mapping[str, Any], where: str = "") -> Any:
    if name not in table:
        raise ValueError(where + unknown(kind, name, table))
    return table[name]
