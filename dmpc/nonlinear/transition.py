"""A whole network's next state and its Jacobians, linear and nonlinear parts together."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from dmpc._types import Array
from dmpc.dynamics.term import DynamicsError
from dmpc.model.matrices import stack
from dmpc.model.network import Network
from dmpc.model.signals import Signal
from dmpc.nonlinear.terms import functions_of

_TOLERANCE = 1e-9  # of the integrator. A plant should be exact beside the controller's model.
_STIFF = 25.0  # period · |∂f_i/∂x_i|. Beyond it, implicit steps are cheaper.


class Transition:
    """(x, u, d) → x(t+1), or x′ for a continuous network, in the plant's own units.

    If the network names neighbours, their entries follow the own ones in x, u and d, and in
    `point`, the operating points of the three. Only the own states are returned.
    """

    def __init__(self, net: Network, point: Sequence[Array] | None = None) -> None:
        self._arguments = net, point = net.copy(), point
        members: dict[str, Any] = net._subsystems | net._neighbors
        layouts = [Signal(kind, members) for kind in "xud"]
        self._points = point or [layout.operating_point for layout in layouts]
        self._edges = np.cumsum([0, *(layout.size for layout in layouts)])
        starts = {s.kind: s.starts[:-1] + k for s, k in zip(layouts, self._edges, strict=False)}
        self._point = np.concatenate(self._points)
        self._functions, replaced = functions_of(net, starts, self._point, 1, len(self._point))
        matrices = stack(net)
        self._linear = sparse.hstack([matrices.A, matrices.B, matrices.E], format="csr")
        self._constant = ((self._point if net.dt else 0) - replaced)[: self._linear.shape[0], None]

    def __call__(self, x: Array, u: Array, d: Array | None = None, strict: bool = True) -> Array:
        """For vectors, or columns of them. Unless `strict`, it is NaN outside the domain of f."""
        signals = self._signals(x, u, d)
        self._functions.verify(signals)
        result = self._evaluate(signals, False, strict)[0]
        return result[:, 0] if np.ndim(x) == 1 else result

    def linearize(self, x: Array, u: Array, d: Array | None = None) -> tuple[Array, Any, Any, Any]:
        """The result at one point, and its sparse derivatives A, B and E by x, u and d."""
        signals = self._signals(x, u, d)
        self._functions.verify(signals)
        result, entries = self._evaluate(signals, True, True)
        whole, edges = self._jacobian(entries), self._edges
        A, B, E = (whole[:, edges[k] : edges[k + 1]] for k in range(3))
        return result[:, 0], A, B, E

    def flow(self, x: Array, u: Array, d: Array | None, dt: float) -> Array:
        """The state of a whole continuous network after `dt`, with u and d held."""
        from scipy.integrate import solve_ivp

        signals, n = self._signals(x, u, d), len(x)
        self._functions.verify(signals)
        first, entries = self._evaluate(signals, True, True)
        # How far each state may move in the period, in its own unit, directly or through others.
        size, coupling = abs(x) + dt * abs(first[:, 0]), dt * abs(self._jacobian(entries)[:, :n])
        for _ in range(3):
            size = np.maximum(size, 1e-3 * (coupling @ size) / (1 + coupling.diagonal()))
        outside: list[Array] = []

        def rate(t: float, state: Array, derive: bool = False) -> Any:
            signals[:n, 0] = state
            value, entries = self._evaluate(signals, derive, False)
            if not outside and not np.isfinite(value).all():
                outside.append(signals.copy())
            return self._jacobian(np.nan_to_num(entries))[:, :n] if derive else value[:, 0]

        def solve(method: str, **options: Any) -> Array | None:
            floor = _TOLERANCE * 1e-2 * size + 1e-100
            found = solve_ivp(
                rate, (0, dt), x, method, [dt], rtol=_TOLERANCE, atol=floor, **options
            )
            return found.y[:, 0] if found.success and np.isfinite(found.y).all() else None

        with np.errstate(all="ignore"):
            end = None
            if coupling.diagonal().max() < _STIFF:
                end = solve("DOP853")
            if end is None:
                end = solve("Radau", jac=lambda t, state: rate(t, state, True))
        if end is None:
            if outside:
                self._evaluate(outside[0], False, True)
            raise DynamicsError("the network's state grows without bound within a period")
        return end

    def __reduce__(self) -> Any:
        return Transition, self._arguments

    def _signals(self, x: Array, u: Array, d: Array | None) -> Array:
        signals = np.empty((len(self._point), 1 if np.ndim(x) == 1 else x.shape[1]))
        for k, signal in enumerate((x, u, self._points[2] if d is None else d)):
            signals[self._edges[k] : self._edges[k + 1]].T[:] = np.transpose(signal)
        return signals

    def _evaluate(self, signals: Array, derive: bool, strict: bool) -> tuple[Array, Array]:
        functions = self._functions
        value, entries = functions(signals, derive, _TOLERANCE)
        if strict and (error := functions.undefined(signals, value, entries)):
            raise error
        result = self._linear @ (signals - self._point[:, None]) + self._constant
        result[functions.states] += value
        return result, entries

    def _jacobian(self, entries: Array) -> sparse.csr_array:
        places = self._functions.rows, self._functions.columns
        return self._linear + sparse.csr_array((entries[:, 0], places), self._linear.shape)
