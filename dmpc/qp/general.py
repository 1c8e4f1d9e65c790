"""The sparse form in which the solvers take a quadratic problem, and what they give back."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dmpc._types import Array, Index, Mask
from dmpc.comm.halo import Halo
from dmpc.comm.link import Link
from dmpc.qp.status import Status

_WIDEST = 20.0  # times the largest monitored variable: the most that a span counts as
_FAINTEST = 1e-4  # of the largest variable: the least that the monitored ones count as


@dataclass(frozen=True)
class QP:
    """One rank's share of

        minimise    ½ zᵀPz + qᵀz + constant + Σ_r dist(G_r z, [lower_r, upper_r])² / (2 e_r)
        subject to  lb ≤ z ≤ ub,

    where e is `compliance`, and e_r = 0 makes row r a hard constraint. The rank owns n variables
    and m whole rows. Columns of G past n are ghosts of neighbours' variables.
    """

    P: sparse.csr_array  # (n, n), symmetric; it joins no two blocks
    q: Array
    lb: Array
    ub: Array
    G: sparse.csr_array  # (m, n + ghosts)
    lower: Array
    upper: Array
    compliance: Array
    variable_block: Index  # (n + ghosts,) labels from 0, local to the rank; own blocks come first
    row_block: Index  # (m,) labels from 0
    structural: Mask  # (m,) rows that can always be met, such as dynamics; never blamed
    constant: float = 0.0
    halo: Halo = field(default_factory=Halo)


class Monitored(NamedTuple):
    """Variables whose accuracy is promised, as a controller promises it for its first inputs.

    Variable `index[i, 0]` must be within tol · `span[i]` of its optimum. Where the span is
    infinite, the largest magnitude among the variables `index[i, :]`, each plus its `origin`,
    takes its place. The size of z caps a finite span, so that very wide limits excuse nothing.
    """

    index: Index  # type: ignore[assignment]  # it hides tuple.index
    span: Array
    origin: Array | float = 0.0

    def spans(self, z: Array, units: Array | None, link: Link) -> Array:
        """The spans that hold at z. `units` makes the variables comparable, as their cost does."""
        own, scaled = (1.0, z) if units is None else (units[self.index[:, 0]], z / units)
        sizes = [max(a.max(initial=0.0), -a.min(initial=0.0)) for a in (scaled[self.index], scaled)]
        monitored, any_size = link.reduce(maxima=sizes)[1].tolist()
        spans = np.minimum(self.span, own * _WIDEST * max(monitored, _FAINTEST * any_size))
        if (unlimited := np.isinf(self.span)).any():
            planned = np.abs(z[self.index] + self.origin).max(axis=1, initial=0.0)
            spans[unlimited] = planned[unlimited]
        return spans


class Certificate(NamedTuple):
    """Weights of rows and bounds whose sum reads 0 ≤ −margin, which proves infeasibility.

    A positive weight stands for the upper side and a negative one for the lower, and
    Gᵀ rows + bounds = 0. Widening limit k alone by margin / |weight_k| lifts this conflict.
    """

    rows: Array
    bounds: Array
    margin: float


class Outcome(NamedTuple):
    """The end of a solve on one rank.

    `z` holds the own variables, finite and within their bounds whatever the status. `multipliers`
    has one entry a row: positive where the upper side is active, negative for the lower.
    """

    status: Status
    z: Array
    multipliers: Array
    iterations: int
    method: str
    certificate: Certificate | None = None
    ray: Array | None = None  # for an unbounded problem, a direction in which the cost falls
