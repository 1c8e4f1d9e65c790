"""A horizon's meters: their base loads and prices in the staged problem, and their flows."""

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from dmpc._types import Array, Index
from dmpc.horizon import tables as t
from dmpc.horizon.edits import Edits
from dmpc.horizon.targets import Targets
from dmpc.model.parts import Meter
from dmpc.model.schedules import Schedules
from dmpc.qp.staged import StagedQP


class Meters:
    """One rank's meters. `price` and `flows` talk to the neighbouring ranks, so all must call them.

    A meter with variables pays sell · flow + (buy − sell) · import + peak · running peak at the
    last stage. Any other pays its one price through its members.
    """

    def __init__(
        self,
        meters: Mapping[str, Meter],
        parts: Index,
        kinds: Index,
        first_slack: Index,
        qp: StagedQP,
    ) -> None:
        self.names, self._halo, self._steps = list(meters), qp.halo, qp.steps
        self._owned, self._count = qp.owned, len(qp.variable_block)
        fields = [(m.base, m.buy, m.selling, m.peak) for m in meters.values()]
        base, buy, sell, self._peak = np.array(fields, float).reshape(-1, 4).T
        self._own = {"base": base[:, None], "buy": buy[:, None], "sell": sell[:, None]}
        # `describe` writes the row of the members first, and the import's row after it.
        self._rows = rows = np.searchsorted(qp.row_block, parts)
        self._direct = kinds[rows] != t.FLOW  # priced through its members
        self.imports = ~self._direct & (np.append(kinds, -1)[rows + 1] == t.IMPORT)
        self._flow = first_slack[parts]
        self._running_peak = (self._flow + 1 + self.imports)[self._peak > 0]

        members = np.append(qp.role != t.SLACK, np.ones(self._count - qp.owned, bool))
        G = sparse.csr_array(
            (qp.value[:, 0], qp.column, qp.row_start), (len(kinds), 2 * self._count)
        )
        G, mask = G[rows], sparse.diags_array(members.astype(float))
        self._on_inputs, self._on_states = (sparse.csr_array(G[:, k::2] @ mask) for k in (0, 1))

    def load(self, edits: Edits, schedules: Schedules) -> None:
        """Write the base loads."""
        edits.put("offset", self._rows, -self._value(schedules, "base"))

    def price(self, edits: Edits, schedules: Schedules) -> None:
        """Add the meters' prices to those of the variables."""
        buy, sell = self._value(schedules, "buy"), self._value(schedules, "sell")
        edits.put("price", self._flow[~self._direct], sell[~self._direct])
        # An import that costs nothing would be free to grow: fix it, and drop its row's limit.
        margin, bought = (buy - sell)[self.imports], self._flow[self.imports] + 1
        edits.put("price", bought, margin)
        if self.imports.any():
            idle = margin <= 0
            idle = idle[:, :1] if (idle == idle[:, :1]).all() else idle
            edits.put("ub", bought, np.where(idle, 0.0, np.inf))
            edits.put("lower", self._rows[self.imports] + 1, np.where(idle, -np.inf, 0.0))
        if len(self._running_peak):
            edits.writable("price", self._steps)[self._running_peak, -1] = self._peak[
                self._peak > 0
            ]
        self._price_members(edits, buy * self._direct[:, None])

    def _price_members(self, edits: Edits, price: Array) -> None:
        columns = self._steps if self._on_states.nnz else price.shape[1]
        columns = int(self._halo.link.largest(columns if price.any() else 0))
        if columns == 0:
            return
        price = np.broadcast_to(price[:, :columns], (len(price), columns))
        added = self._on_inputs.T @ price
        if self._on_states.nnz:  # the flow at t reads x(t), which belongs to the stage before
            added[:, :-1] += self._on_states.T @ price[:, 1:]
        self._halo.collect(added)
        edits.add_all("price", added[: self._owned])

    def remember(self, past: Array, paid: Array | None) -> None:
        """Start the running peaks from what is already billed."""
        past[self._running_peak] = 0.0 if paid is None else paid[self._peak > 0]

    def flows(self, z: Array, targets: Targets) -> Array:
        """The flows of z, whose column 0 is the past, with a column for each further one."""
        z = self._with_ghosts(z)
        flows = (self._on_inputs @ z)[:, 1:] + self._value(targets.schedules, "base")[
            :, : z.shape[1] - 1
        ]
        return flows + (self._on_states @ z)[:, :-1] if self._on_states.nnz else flows

    def constant(self, past: Array, targets: Targets) -> float:
        """What the problem leaves out of the bills: base loads and x(0) at a direct price."""
        price = self._value(targets.schedules, "buy") * self._direct[:, None]
        base = np.broadcast_to(self._value(targets.schedules, "base"), (len(price), self._steps))
        start = self._on_states @ self._with_ghosts(past)
        return self._halo.link.total((price * base).sum() + price[:, 0] @ start)

    def _value(self, schedules: Schedules, key: str) -> Array:
        return schedules.get(key, self._own[key])

    def _with_ghosts(self, z: Array) -> Array:
        if self._halo.exports:
            z = np.concatenate([z, np.zeros((self._count - self._owned, *z.shape[1:]))])
            self._halo.share(z)
        return z
