"""A network's matrices in units taken from the model itself, so that the user's do not matter."""

import numpy as np

from dmpc._types import Array
from dmpc.comm.link import Link
from dmpc.design.mirror import Mirror
from dmpc.linalg.small_blocks import Blocks, Sparse, block_weight, rescaled
from dmpc.model.matrices import Matrices, stack
from dmpc.model.network import Network
from dmpc.model.signals import Signal

_STEPS = 20  # the time over which one signal's effect on another is added up


class ScaledModel:
    """A, B, C, E and the weights Q, R, Qy for the signals (value − operating point) / unit."""

    def __init__(self, net: Network, link: Link) -> None:
        self.link, self.mirror = link, Mirror(net, link)
        self.names = net.names
        self.signals = {kind: Signal(kind, net._subsystems) for kind in "xuyd"}
        self.blocks = Blocks.consecutive({k: signal.starts for k, signal in self.signals.items()})
        parts = net._subsystems.values()
        Q = block_weight([part.state_weight for part in parts])
        R = block_weight([part.input_weight for part in parts])
        Qy = block_weight([np.zeros(part.n_y) if part.Qy is None else part.Qy for part in parts])
        A, B, C, E = matrices = stack(net)
        on_state = (Q + C.T @ Qy @ C).diagonal()
        x, u, y = _units(matrices, on_state, R.diagonal(), self.mirror)
        self.units = {"x": x, "u": u, "y": y, "d": np.ones(self.signals["d"].size)}
        self.A = rescaled(1 / x, A, self.mirror.extend("x", x))
        self.B = rescaled(1 / x, B, self.mirror.extend("u", u))
        self.C = rescaled(1 / y, C, x)
        self.E = rescaled(1 / x, E, np.ones(E.shape[1]))
        self.Q, self.R, self.Qy = rescaled(x, Q, x), rescaled(u, R, u), rescaled(y, Qy, y)

    def scale(self, kind: str, value: Array) -> Array:
        """A vector or columns in the plant's units, as scaled deviations."""
        return ((value.T - self.signals[kind].operating_point) / self.units[kind]).T

    def unscale(self, kind: str, value: Array) -> Array:
        """The inverse of `scale`."""
        return (value.T * self.units[kind] + self.signals[kind].operating_point).T

    def act(self, kind: str, value: Array) -> Array:
        """A x, B u or E d, with what the neighbours add."""
        matrix = self.A if kind == "x" else self.B if kind == "u" else self.E
        return matrix @ self.mirror.extend(kind, value)

    def blame(self, kind: str, size: Array) -> str:
        """The subsystems, on any rank, in which a signal's entries are largest."""
        size = np.nan_to_num(np.abs(size), nan=np.inf)
        entries = np.flatnonzero(size >= 0.1 * self.link.largest(size.max(initial=0)))
        entries = entries[np.argsort(-size[entries], kind="stable")]
        owners = np.searchsorted(self.signals[kind].starts, entries, side="right") - 1
        own = [self.names[k] for k in dict.fromkeys(owners.tolist())]
        names = [repr(name) for found in self.link.gather_json(own[:5]) for name in found]
        listed = ", ".join(names[:4]) + (" and others" if len(names) > 4 else "")
        return f"subsystem{'s' * (len(names) > 1)} {listed}"


def whole_model(where: str, net: Network) -> ScaledModel:
    """The scaled model of a network that this process holds entirely."""
    if not isinstance(net, Network):
        raise TypeError(f"{where}: net must be a Network, got {type(net).__name__}")
    if net._neighbors or not len(net):
        raise ValueError(f"{where} needs a whole network: not empty, and not one rank's part")
    return ScaledModel(net, Link())


def _units(
    matrices: Matrices, on_state: Array, on_input: Array, mirror: Mirror
) -> tuple[Array, Array, Array]:
    """Units of x, u and y in which the inputs move each state about as much as the outputs see it.

    This balances the diagonals of the two Gramians, taken over a short time and without their
    cross terms. Changing a signal's unit, and its weight with it, changes the result to match.
    """
    A, B, C = (Sparse(matrix.power(2)) for matrix in matrices[:3])

    def accumulate(source: Array, damping: Array) -> tuple[Array, Array]:
        before = now = source
        for _ in range(_STEPS):
            before, now = now, np.minimum(source + damping * (A @ mirror.extend("x", now)), 1e250)
        return before, now

    # A trial shows which states no input reaches, and how fast the unstable ones grow.
    source = B @ mirror.extend("u", _inverse(on_input))
    moved = accumulate(source, np.ones(len(source)))[1]
    source = np.where(moved > 0, source, _inverse(on_state))
    before, moved = accumulate(source, np.ones(len(source)))
    damping = before / moved
    moved = accumulate(source, damping)[1]

    seen = sensed = C.T @ _inverse(C @ moved)
    for _ in range(_STEPS):
        seen = sensed + mirror.fold("x", A.T @ (damping * seen))
    # The bound keeps a state that is all but invisible from getting an absurd unit.
    x = moved / np.sqrt(np.where(seen > 0, np.maximum(moved * seen, 1e-8), 1))
    u = _inverse(mirror.fold("u", B.T @ (1 / x)))
    return np.sqrt(x), np.sqrt(u), 1 / np.sqrt(_inverse(C @ x))


def _inverse(values: Array) -> Array:
    return 1 / np.where(values > 0, values, 1.0)
