"""A network's dynamics and weights in scaled deviations from the operating point."""

import copy
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, Self

import numpy as np

from dmpc._types import Array
from dmpc.comm.link import Link
from dmpc.design.mirror import Mirror
from dmpc.design.units import balanced_units
from dmpc.linalg.small_blocks import Blocks, Sparse, block_weight, diagonal, rescaled
from dmpc.model.delays import Expansion, expand
from dmpc.model.matrices import Matrices, stack, stack_feedthrough
from dmpc.model.network import Network
from dmpc.model.signals import Signal

Point = tuple[Array, Array, Array]  # x, u and d

_BLAMED = 0.1  # of the largest entry, from which on a subsystem is named
_NAMED = 4
_PROBE = 1e-3  # of the way between two typical points


class ScaledModel:
    """A, B, C, E and the weights Q, R, Qy for the signals (value − operating point) / unit.

    With dead time or feedthrough the state is the expansion's. `states` are the user's states
    in it, `known` marks the past inputs and disturbances, and `lumped` is the model without
    dead time and D. The matrices of a nonlinear network are its Jacobians at `point`.
    """

    def __init__(
        self,
        net: Network,
        link: Link,
        expansion: Expansion[Network] | None = None,
        point: Point | None = None,
    ) -> None:
        self.link, self.expansion, self.lumped = link, None, self
        matrices, Q, R, Qy = self._read(net, point)
        on_state = (Q + matrices.C.T @ Qy @ matrices.C).diagonal()
        units = balanced_units(
            matrices, stack_feedthrough(net), on_state, R.diagonal(), self.mirror
        )
        self._scale(units, matrices, Q, R, Qy)
        self.states, self.known = np.arange(len(units["x"])), np.zeros(len(units["x"]), bool)
        if not link.total(expansion is not None):
            return
        self.lumped = lumped = copy.copy(self)
        lumped.lumped, self.expansion = lumped, expansion
        x_unit = self.constant(units["x"], units["u"], units["d"])
        point = self.constant(*lumped.point), lumped.point[1], lumped.point[2]
        self._scale(
            units | {"x": x_unit}, *self._read(expansion.network if expansion else net, point)
        )
        if expansion:
            self.states, self.known = expansion.states, np.zeros(len(x_unit), bool)
            self.known[expansion.hidden] = expansion.known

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

    def next(self, x: Array, u: Array, d: Array) -> Array:
        """The scaled state one step later."""
        if self.transition is None:
            ahead = self.act("x", x) + self.act("u", u)
            return ahead + self.act("d", d) if self._disturbed else ahead
        ahead = self.scale("x", self.transition(*map(self.unscale, "xud", (x, u, d))))
        for key, change in self._changes.items():
            ahead += change @ (x if key == "A" else u)
        return ahead

    def response(self, point: Point | None) -> Callable[[Array], Array]:
        """The function that says by how much a shift of x changes the next state.

        Only a nonlinear model needs the scaled `point`.
        """
        if point is None:
            return partial(self.act, "x")
        (x, u, d), ahead = point, self.next(*point)
        return lambda shift: self.next(x + shift, u, d) - ahead

    def linearized(self, x: Array, u: Array, d: Array) -> Self:
        """The model with the Jacobians at this scaled point."""
        if self.transition is None:
            return self
        jacobians = self.transition.linearize(*map(self.unscale, "xud", (x, u, d)))[1:]
        found = {
            key: rescaled(1 / self.units["x"], matrix, self.units[kind])
            for key, kind, matrix in zip("ABE", "xud", jacobians, strict=True)
        }
        return self.replace(**found | {key: found[key] + M for key, M in self._changes.items()})

    def scheduled(self, matrices: Mapping[str, Mapping[tuple[str, str], Array]], t: int) -> Self:
        """The model with step t of the schedules of A and B."""
        changes = {}
        for key, kind in (("A", "x"), ("B", "u")):
            if not matrices.get(key):
                continue
            down, across = self.signals["x"].spans, self.mirror.layouts[kind].spans
            rows, columns, values = [], [], []
            for (source, target), block in matrices[key].items():
                i, j = np.indices(block.shape[:2]).reshape(2, -1)
                rows.append(down[target][0] + i)
                columns.append(across[source][0] + j)
                values.append(block[i, j, min(t, block.shape[2] - 1)])
            i, j, matrix = np.concatenate(rows), np.concatenate(columns), getattr(self, key)
            new = np.concatenate(values) * self._column_units[kind][j] / self.units["x"][i]
            changes[key] = Sparse((new - np.ravel(matrix[i, j]), (i, j)), shape=matrix.shape)
        changed = {key: getattr(self, key) + change for key, change in changes.items()}
        return self.replace(_changes=changes, **changed)

    def replace(self, **fields: Any) -> Self:
        """A copy with other matrices or weights."""
        twin = copy.copy(self)
        vars(twin).update(fields)
        return twin

    def constant(self, x: Array, u: Array, d: Array) -> Array:
        """The whole state after the user's x, u and d have been constant, in the plant's units."""
        extended = list(map(self.lumped.mirror.extend, "xud", (x, u, d)))
        return self.expansion.join(x, self.expansion.start(*extended)) if self.expansion else x

    @property
    def embedding(self) -> Sparse:
        """The matrix that puts the user's states into the whole state."""
        return Sparse(diagonal(np.ones(len(self.known)))[:, self.states])

    def blame(self, size: Array) -> str:
        """The subsystems, on any rank, in which a vector on the states is largest."""
        size = np.nan_to_num(np.abs(size), nan=np.inf)
        entries = np.flatnonzero(size >= _BLAMED * self.link.largest(size.max(initial=0)))
        entries = entries[np.argsort(-size[entries], kind="stable")]
        blocks = np.searchsorted(self.signals["x"].starts, entries, side="right") - 1
        owner, names = self.expansion.owner if self.expansion else {}, self.net.names
        own = list(dict.fromkeys(owner.get(names[k], names[k]) for k in blocks.tolist()))
        return list_subsystems([n for ns in self.link.gather_json(own[: _NAMED + 1]) for n in ns])

    def _read(self, net: Network, point: Point | None) -> tuple[Matrices, Sparse, Sparse, Sparse]:
        """Take the layout of a network, and return its matrices and weights."""
        self.net, self.mirror = net, Mirror(net, self.link)
        self.signals = {kind: Signal(kind, net._subsystems) for kind in "xuyd"}
        self.blocks = Blocks.consecutive({k: signal.starts for k, signal in self.signals.items()})
        x, u, d = self.point = point or tuple(self.signals[k].operating_point for k in "xud")
        self._changes: dict[str, Sparse] = {}  # what schedules add to A and B
        self.transition: Any = None
        matrices, parts = stack(net), net._subsystems.values()
        if net._nonlinear:
            self.transition = _transition(net)
            _, A, B, E = self.transition.linearize(x, u, d)
            matrices = Matrices(A, B, matrices.C, E)
        return (
            matrices,
            block_weight([part.state_weight for part in parts]),
            block_weight([part.input_weight for part in parts]),
            block_weight([np.zeros(part.n_y) if part.Qy is None else part.Qy for part in parts]),
        )

    def _scale(
        self, units: dict[str, Array], matrices: Matrices, Q: Sparse, R: Sparse, Qy: Sparse
    ) -> None:
        self.units, (x, u, y) = units, (units[kind] for kind in "xuy")
        self._column_units = {kind: self.mirror.extend(kind, units[kind]) for kind in "xud"}
        self.A, self.B, self.E = (
            rescaled(1 / x, getattr(matrices, key), self._column_units[kind])
            for key, kind in zip("ABE", "xud", strict=True)
        )
        self._disturbed = self.link.total(self.E.nnz) > 0
        self.C = rescaled(1 / y, matrices.C, x)
        self.Q, self.R, self.Qy = rescaled(x, Q, x), rescaled(u, R, u), rescaled(y, Qy, y)


def _transition(net: Network) -> Any:
    from dmpc.nonlinear.transition import Transition  # linear networks never load it

    return Transition(net)


def list_subsystems(names: list[str]) -> str:
    """The first few, for a message."""
    listed = ", ".join(map(repr, names[:_NAMED])) + " and others" * (len(names) > _NAMED)
    return f"subsystem{'s' * (len(names) > 1)} {listed}"


def check_whole(where: str, net: Network) -> None:
    """Raise unless this process holds all of a discrete network."""
    if not isinstance(net, Network):
        raise TypeError(f"{where}: net must be a Network, got {type(net).__name__}")
    if net._neighbors or not len(net):
        raise ValueError(f"{where} needs a whole network: not empty, and not one rank's part")
    if not net.dt:
        raise ValueError(f"{where} needs a discrete network; call net.sample(dt) first")


def whole_model(net: Network, point: Point | None = None) -> ScaledModel:
    """The scaled model of a network that this process holds entirely."""
    return ScaledModel(net, Link(), expand(net), point)


def typical_points(net: Network) -> Iterator[Point | None]:
    """Points at which to linearise a network, the best first. A linear one needs none.

    The operating point is often just zero, where a root has no derivative or a product has no
    effect. So there is also a point inside the limits at which no two entries are alike.
    """
    if not net._nonlinear:
        yield None
        return
    parts, usual, generic = net._subsystems.values(), [], []
    for kind in "xu":
        point = Signal(kind, net._subsystems).operating_point
        lower, upper = (
            np.concatenate([getattr(part, f"{kind}_{side}") for part in parts])
            for side in ("min", "max")
        )
        centre = np.clip(point, lower, upper)
        span = np.maximum(np.abs(centre), 1.0)
        above, below = (
            np.where(np.isfinite(limit), limit - centre, sign * span)
            for limit, sign in ((upper, 1), (lower, -1))
        )
        # Multiples of the golden ratio give fractions between 0.2 and 0.5 that never repeat.
        fraction = 0.2 + 0.3 * (np.arange(1, len(point) + 1) * (5**0.5 - 1) / 2 % 1)
        generic.append(centre + fraction * np.where(above >= -below, above, below))
        usual.append(np.where((lower < point) & (point < upper), point, generic[-1]))
    d = Signal("d", net._subsystems).operating_point
    # At the edge of f's domain, as with an empty tank, derivatives mislead even where they exist.
    beside = (
        a + _PROBE * np.array([[1], [-1]]) * (b - a) for a, b in zip(usual, generic, strict=True)
    )
    if np.isfinite(_transition(net)(*(side.T for side in beside), strict=False)).all():
        yield usual[0], usual[1], d
    yield generic[0], generic[1], d
