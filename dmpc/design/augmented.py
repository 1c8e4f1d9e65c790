"""The model on which terminal ingredients are designed: all that the future depends on.

Its state z holds, subsystem by subsystem, the user's states, the signals that are under way to
them, and the last value of each input that has a move cost or a rate limit.
"""

import numpy as np
from scipy import sparse

from dmpc._types import Array
from dmpc.design.scaled import ScaledModel
from dmpc.linalg.small_blocks import Blocks, Sparse, block_weight, diagonal, rescaled
from dmpc.model.delay_lines import Slot


class Augmented:
    """z⁺ = A z + B u in scaled signals.

    `x`, `u` and `moves` are the matrices that read the model's state, its input and the moves
    u(t) − u(t − 1) from (z, u). `S` weighs those moves, and `du_room` is their nearer limit.
    """

    def __init__(self, model: ScaledModel) -> None:
        self.model, net, expansion = model, model.lumped.net, model.expansion
        parts, inputs = net._subsystems.values(), model.signals["u"]
        S = block_weight([np.zeros(part.n_u) if part.S is None else part.S for part in parts])
        room = [
            np.full(p.n_u, np.inf)
            if p.du_min is None or p.du_max is None
            else np.minimum(p.du_max, -p.du_min)
            for p in parts
        ]
        self.moved = np.flatnonzero((S.diagonal() > 0) | np.isfinite(np.concatenate(room)))
        unit = model.units["u"][self.moved]
        self.S = rescaled(unit, S[self.moved][:, self.moved], unit)
        self.du_room = np.concatenate(room)[self.moved] / unit

        # What each entry of (x, last inputs) holds, if it is a past signal, and whom it serves.
        n_x, n_u, n_z = len(model.known), inputs.size, len(model.known) + len(self.moved)
        last = [Slot(name, "u", k, 1) for name, k in map(inputs.locate, self.moved.tolist())]
        slots = dict(enumerate(last, n_x))
        if expansion:
            slots |= dict(zip(expansion.hidden.tolist(), expansion.slots, strict=True))
        number = {name: k for k, name in enumerate(net.names)}
        number |= {
            host: number[fed] for host, fed in (expansion.owner if expansion else {}).items()
        }
        hosts = np.repeat([number[n] for n in model.net.names], np.diff(model.signals["x"].starts))
        owners = np.r_[hosts, [number[slot.source] for slot in last]].astype(int)
        self._order = np.argsort(owners, kind="stable")
        self.slots: list[Slot | None] = [slots.get(k) for k in self._order.tolist()]
        self.names, self.starts = net.names, np.r_[0, np.bincount(owners).cumsum()]
        self.blocks = Blocks.consecutive({"x": self.starts, "u": model.lumped.signals["u"].starts})
        self.unit = self.stack(model.units["x"], model.units["u"])

        eye, place = diagonal(np.ones(n_z + n_u)), np.argsort(self._order)
        self.x, self.u = eye[place[:n_x]], eye[n_z:]
        self.moves = Sparse(self.u[self.moved] - eye[place[n_x:]])
        ahead = sparse.vstack([model.A @ self.x + model.B @ self.u, self.u[self.moved]])
        self.dynamics = Sparse(ahead)[self._order]
        self.A, self.B = self.dynamics[:, :n_z], self.dynamics[:, n_z:]

    def stack(self, x: Array, u: Array) -> Array:
        """z, from the model's state and the last input."""
        return np.r_[x, u[self.moved]][self._order]
