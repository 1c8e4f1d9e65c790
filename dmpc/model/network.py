"""The network that a user describes."""

from collections import ChainMap
from collections.abc import Mapping, Sequence
from numbers import Integral
from types import MappingProxyType
from typing import Any

from numpy.typing import ArrayLike

from dmpc.model import checks
from dmpc.model.parts import (
    Constraint,
    Coupling,
    Neighbor,
    Penalty,
    Soft,
    Subsystem,
    make_constraint,
    make_penalty,
    make_subsystem,
)
from dmpc.model.period import common_period, period

Limit = ArrayLike | Sequence[float | None] | None
Terms = Mapping[str, ArrayLike] | None


class Network:
    """Linear subsystems that act on each other through their states and inputs.

        x_i(t+1) = Σ_j A_ij x_j(t) + B_ij u_j(t) + E_i d_i(t)        y_i = C_i x_i

    `dt` is the sample period, `True` for an unspecified one, or 0 for continuous time.
    A call that raises leaves the network as it was.

    >>> net = Network(dt=0.5)
    >>> for name in ("left", "right"):
    ...     net.add(name, A=[[1, 0.5], [0, 1]], B=[[0.125], [0.5]], u_min=-1, u_max=1)
    >>> net.couple(source="left", target="right", A=[[0, 0], [0.1, 0]])
    >>> net.n_x, net.n_u
    (4, 2)
    """

    def __init__(self, dt: float) -> None:
        self._dt = period(dt)
        self._subsystems: dict[str, Subsystem] = {}
        self._neighbors: dict[str, Neighbor] = {}
        self._incoming: dict[str, dict[str, Coupling]] = {}  # target → source → coupling
        self._joint: dict[str, Constraint | Penalty] = {}
        # Copies share the inner dicts of `_incoming`, so that a controller can see by identity
        # what has changed. Only these targets' dicts may be changed in place.
        self._unshared: set[str] = set()

    @property
    def dt(self) -> float:
        """The sample period, `True`, or 0 for continuous time."""
        return self._dt

    @property
    def names(self) -> tuple[str, ...]:
        """The subsystems' names, in the order in which vectors are stacked."""
        return tuple(self._subsystems)

    @property
    def n_x(self) -> int:
        """The number of states."""
        return sum(part.n_x for part in self._subsystems.values())

    @property
    def n_u(self) -> int:
        """The number of inputs."""
        return sum(part.n_u for part in self._subsystems.values())

    @property
    def n_y(self) -> int:
        """The number of outputs. A subsystem without C puts out its state."""
        return sum(part.n_y for part in self._subsystems.values())

    @property
    def n_d(self) -> int:
        """The number of measured disturbances."""
        return sum(part.n_d for part in self._subsystems.values())

    def __len__(self) -> int:
        return len(self._subsystems)

    def __contains__(self, name: object) -> bool:
        return name in self._subsystems or name in self._joint

    def __getitem__(self, name: str) -> Mapping[str, Any]:
        """The fields of a subsystem, constraint or penalty, read-only, as `update` takes them."""
        return MappingProxyType(self._find(name)._asdict())

    def add(
        self,
        name: str,
        A: Any,
        B: ArrayLike | None = None,
        *,
        C: ArrayLike | None = None,
        E: ArrayLike | None = None,
        Q: ArrayLike | None = None,
        R: ArrayLike | None = None,
        P: ArrayLike | None = None,
        S: ArrayLike | None = None,
        Qy: ArrayLike | None = None,
        x_min: Limit = None,
        x_max: Limit = None,
        u_min: Limit = None,
        u_max: Limit = None,
        du_min: Limit = None,
        du_max: Limit = None,
        y_min: Limit = None,
        y_max: Limit = None,
        soft: float | Soft | None = None,
        x_op: ArrayLike | None = None,
        u_op: ArrayLike | None = None,
        y_op: ArrayLike | None = None,
        d_op: ArrayLike | None = None,
    ) -> None:
        """Add a subsystem.

        Parameters
        ----------
        A, B, C, E
            Its own matrices. `A` may be a python-control system, which brings B and C.
            Without B it has no input; without C its output is its state.
        Q, R, P, S, Qy
            Weights of the state, the input, the last state, input moves and the output: each a
            scalar, a diagonal or a matrix. Q = 1 (0 where Qy is given), R = 1, P = Q, S = 0.
        x_min, x_max, u_min, u_max, du_min, du_max, y_min, y_max
            Limits: a scalar or a vector, with `None` or ±inf for none.
        soft
            Lets the state and output limits be exceeded by s at the cost ½ soft · s², or at the
            prices of a `Soft`.
        x_op, u_op, y_op, d_op
            The equilibrium about which the matrices hold. Signals, references and limits are
            then in the plant's own units, and references default to this point.
        """
        fields = locals()
        self._check_free(name)
        self._store(name, fields)
        self._incoming[name] = {}
        self._unshared.add(name)

    def add_neighbor(self, name: str, *, n_x: int, n_u: int = 0, n_d: int = 0) -> None:
        """Name a subsystem that another rank describes, for `MPC(..., local=True)`.

        It can then be the source of a coupling, or take part in a constraint or penalty.
        """
        self._check_free(name)
        for key, size, least in (("n_x", n_x, 1), ("n_u", n_u, 0), ("n_d", n_d, 0)):
            if not isinstance(size, Integral) or size < least:
                raise ValueError(
                    f"neighbour {name!r}: {key} must be an integer ≥ {least}, got {size!r}"
                )
        self._neighbors[name] = Neighbor(int(n_x), int(n_u), int(n_d))

    def couple(
        self,
        *,
        source: str,
        target: str,
        A: ArrayLike | None = None,
        B: ArrayLike | None = None,
        E: ArrayLike | None = None,
    ) -> None:
        """Let the state (A), input (B) and measured disturbance (E) of `source` act on `target`.

        For a pair that is already coupled, a matrix that is given replaces the earlier one.
        """
        where = f"coupling from {source!r} to {target!r}"
        giver = self._subsystems.get(source) or self._neighbors.get(source)
        taker = self._subsystems.get(target)
        if target in self._neighbors:
            raise ValueError(f"{where}: describe it on the rank that holds {target!r}")
        if giver is None or taker is None:
            missing = source if giver is None else target
            raise ValueError(f"{where}: {checks.unknown('subsystem', missing, self._members)}")
        if source == target:
            raise ValueError(f"{where}: a subsystem's own A and B belong in add or update")
        if A is None and B is None and E is None:
            raise ValueError(f"{where}: give at least one of A, B and E")
        sources = self._incoming[target]
        on_state, on_input, on_load = sources.get(source, (None, None, None))
        if A is not None:
            on_state = checks.matrix(where, "A", A, taker.n_x, giver.n_x)
        if B is not None:
            on_input = checks.matrix(where, "B", B, taker.n_x, giver.n_u)
        if E is not None:
            on_load = checks.matrix(where, "E", E, taker.n_x, giver.n_d)
        if target not in self._unshared:
            sources = self._incoming[target] = dict(sources)
            self._unshared.add(target)
        sources[source] = Coupling(on_state, on_input, on_load)

    def constrain(
        self,
        name: str,
        *,
        x: Terms = None,
        u: Terms = None,
        lower: Limit = None,
        upper: Limit = None,
        soft: float | Soft | None = None,
        terminal: bool = False,
    ) -> None:
        """Add the rows lower ≤ Σ_j x[j] x_j + u[j] u_j ≤ upper.

        `x` and `u` map subsystem names to matrices. Rows on states alone hold at t = 1 … N, rows
        with an input at t = 0 … N−1, and with `terminal=True` at N alone.
        """
        fields = locals()
        self._check_free(name)
        self._joint[name] = make_constraint(name, fields, self._members)

    def penalize(
        self,
        name: str,
        *,
        x: Terms = None,
        u: Terms = None,
        weight: ArrayLike = 1.0,
        target: ArrayLike = 0.0,
        terminal: bool = False,
    ) -> None:
        """Add the cost ½ |Σ_j x[j] x_j + u[j] u_j − target|², in the norm of `weight`.

        It is summed over t = 1 … N, over t = 0 … N−1 if `u` is given, and taken at N alone with
        `terminal=True`. References do not shift it.
        """
        fields = locals()
        self._check_free(name)
        self._joint[name] = make_penalty(name, fields, self._members)

    def update(self, name: str, **fields: Any) -> None:
        """Change fields of a subsystem, constraint or penalty. `None` restores a default."""
        old = self._find(name)
        for key in fields:
            if key not in old._fields:
                kind = type(old).__name__.lower()
                raise TypeError(f"{kind} {name!r}: {checks.unknown('field', key, old._fields)}")
        if isinstance(old, Subsystem):
            replaced = {"B": None, "C": None} if _is_system(fields.get("A")) else {}
            self._store(name, old._asdict() | replaced | fields)
        else:
            make = make_constraint if isinstance(old, Constraint) else make_penalty
            self._joint[name] = make(name, old._asdict() | fields, self._members)

    def remove(self, name: str) -> None:
        """Drop a subsystem, a neighbour, a constraint or a penalty.

        A subsystem takes with it its couplings, the penalties that name it, and its terms in
        constraints; a row that has no term left is lifted. The other subsystems' own matrices
        stay as they are.
        """
        if name not in self._neighbors:
            self._find(name)
        if self._joint.pop(name, None) is not None:
            return
        for table in (self._subsystems, self._neighbors, self._incoming):
            table.pop(name, None)
        for target, sources in self._incoming.items():
            if name in sources:
                self._incoming[target] = _without(sources, name)
        for key, part in list(self._joint.items()):
            if name not in part.x and name not in part.u:
                continue
            x, u = _without(part.x, name), _without(part.u, name)
            if isinstance(part, Constraint) and (x or u):
                self._joint[key] = part.reduced_to(x, u)
            else:
                del self._joint[key]

    def copy(self) -> "Network":
        """An independent network with the same contents."""
        twin = Network.__new__(Network)
        twin._dt = self._dt
        twin._subsystems = self._subsystems.copy()
        twin._neighbors = self._neighbors.copy()
        twin._incoming = self._incoming.copy()
        twin._joint = self._joint.copy()
        twin._unshared, self._unshared = set(), set()
        return twin

    __copy__ = copy

    def sample(self, dt: float, sparse: bool = True) -> "Network":
        """A discrete copy of a continuous network, with inputs held over the period `dt`.

        With `sparse`, each subsystem also holds its neighbours' states, which keeps the graph.
        Otherwise the hold is exact, and couples all subsystems that can reach each other.
        """
        from dmpc.model.sampling import sample

        return sample(self, dt, sparse)

    @classmethod
    def from_statespace(
        cls, sys: Any, states: Mapping[str, Any], inputs: Mapping[str, Any], **fields: Any
    ) -> "Network":
        """Split a python-control system. `states` and `inputs` map names to its indices.

        Signals are stacked in the order of `states`, which may differ from the system's.
        Each of `fields` is an argument of `add`: one value for every subsystem, or a dict by name.
        """
        from dmpc.model.statespace import split

        return split(sys, states, inputs, fields)

    def to_statespace(self) -> Any:
        """The whole network as a python-control system, with named signals."""
        from dmpc.model.statespace import join

        return join(self)

    def plot(self, ax: Any = None) -> Any:
        """Draw the coupling graph, and return the Matplotlib axes."""
        from dmpc.display.plots import plot_network

        return plot_network(self, ax)

    def __repr__(self) -> str:
        from dmpc.display.summaries import network_text

        return network_text(self)

    def _repr_html_(self) -> str:
        from dmpc.display.summaries import network_html

        return network_html(self)

    @property
    def _members(self) -> Mapping[str, Subsystem | Neighbor]:
        tables: list[Any] = [self._subsystems, self._neighbors]
        return ChainMap(*tables)

    def _find(self, name: str) -> Subsystem | Constraint | Penalty:
        part = self._subsystems.get(name) or self._joint.get(name)
        if part is None:
            known = [*self._subsystems, *self._joint]
            raise ValueError(checks.unknown("subsystem or constraint", name, known))
        return part

    def _check_free(self, name: str) -> None:
        if not isinstance(name, str):
            raise TypeError(f"name must be a string, got {name!r:.80}")
        if not name:
            raise ValueError("name must not be empty")
        if name in self._subsystems or name in self._joint or name in self._neighbors:
            raise ValueError(f"the name {name!r} is taken; use update to change that part")

    def _store(self, name: str, fields: dict[str, Any]) -> None:
        dt = self._dt
        if _is_system(fields["A"]):
            from dmpc.model.statespace import own_matrices

            dt = common_period(f"subsystem {name!r}", dt, fields["A"].dt)
            fields = fields | own_matrices(name, fields)
        new = make_subsystem(name, fields)
        old = self._subsystems.get(name)
        if old is not None and (old.n_x, old.n_u) != (new.n_x, new.n_u):
            raise ValueError(
                f"subsystem {name!r}: A and B must keep {old.n_x} states and {old.n_u} inputs, "
                f"got {new.n_x} and {new.n_u}; remove it and add it again"
            )
        if old is not None and old.n_d != new.n_d:
            for target, sources in self._incoming.items():
                if name in sources and sources[name].E is not None:
                    raise ValueError(
                        f"subsystem {name!r}: E must keep {old.n_d} disturbances, which also act "
                        f"on {target!r}; got {new.n_d}"
                    )
        self._subsystems[name] = new
        self._dt = dt


def _is_system(value: object) -> bool:
    return hasattr(value, "ninputs")


def _without(table: dict[str, Any], name: str) -> dict[str, Any]:
    return {key: value for key, value in table.items() if key != name}
