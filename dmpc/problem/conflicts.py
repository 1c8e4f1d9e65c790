"""A proof of infeasibility, in the names that the user gave."""

from typing import NamedTuple

import numpy as np

from dmpc._types import Array, Index
from dmpc.linalg.block_diagonal import members
from dmpc.problem.problem import Problem


class Proof(NamedTuple):
    """Weights with Aᵀnu + Cᵀmu + bounds = 0, for which the constraints add up to 0 ≤ −margin.

    `mu` is not negative. An entry of `bounds` is positive for an upper bound and negative for a
    lower one. Moving one limit by margin / |weight| lifts this conflict.
    """

    nu: Array
    mu: Array
    bounds: Array
    margin: float


def conflicts(problem: Problem, proof: Proof) -> list[str]:
    """A sentence for each limit in the proof: inequalities, then bounds, then equalities."""
    qp, split = problem._qp, len(proof.nu)
    blocks, groups = list(problem._blocks), list(problem._rows)
    sentences = []

    def tell(subject: str, value: float, weight: float) -> None:
        change = "raising" if weight > 0 else "lowering"
        sentences.append(
            f"{subject} ({value:g}): {change} it by {proof.margin / abs(weight):.4g} would lift "
            "this conflict"
        )

    def tell_rows(weights: Array, labels: Index, sides: Array, letter: str) -> None:
        names = _Namer(letter, labels, groups, problem._unnamed[1])
        for k in _strongest(weights):
            tell(f"the right-hand side {names(k)}", sides[k], weights[k])

    tell_rows(proof.mu, qp.row_block[split:], qp.upper[split:], "c")
    lower = _Namer("lb", qp.variable_block, blocks, problem._unnamed[0])
    upper = _Namer("ub", qp.variable_block, blocks, problem._unnamed[0])
    for k in _strongest(proof.bounds):
        if proof.bounds[k] > 0:
            tell(f"the upper bound {upper(k)}", qp.ub[k], proof.bounds[k])
        else:
            tell(f"the lower bound {lower(k)}", qp.lb[k], proof.bounds[k])
    tell_rows(proof.nu, qp.row_block[:split], qp.upper[:split], "b")
    return sentences


def _strongest(weights: Array) -> Index:
    """The entries that are not zero, the largest first."""
    return np.argsort(-np.abs(weights), kind="stable")[: np.count_nonzero(weights)]


class _Namer:
    """Writes entry k of a stacked vector as "c[1] of 'supply'", or "c[7]" in a made-up block."""

    def __init__(self, letter: str, labels: Index, names: list[str], unnamed: int) -> None:
        self._letter, self._labels, self._given, self._unnamed = letter, labels, names, unnamed
        self._members = members(labels)

    def __call__(self, k: int) -> str:
        label = self._labels[k]
        if label < self._unnamed:
            return f"{self._letter}[{k}]"
        fellows = self._members[label]
        entry = f"{self._letter}[{np.searchsorted(fellows, k)}] " if len(fellows) > 1 else ""
        return f"{entry}of {self._given[label]!r}"
