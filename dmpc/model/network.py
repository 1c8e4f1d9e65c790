"""The network that a user describes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from numbers import Integral
from types import MappingProxyType
from typing import Any

from numpy.typing import ArrayLike

from dmpc.model import checks, naming
from dmpc.model.building.coupling import (
    RESAMPLE,
    UNCOUPLED,
    coupling_matrices,
    with_delay_and_function,
)
from dmpc.model.building.joints import make_constraint, make_meter, make_penalty
from dmpc.model.building.splitting import split
from dmpc.model.building.subsystem import arguments_of, make_subsystem
from dmpc.model.building.systems import function_fields, is_system, system_fields
from dmpc.model.dead_time import check_sampled
from dmpc.model.parts import Constraint, Joint, Meter, Neighbor, Penalty, Soft, Subsystem
from dmpc.model.sampling import sample
from dmpc.model.statespace import join
from dmpc.model.structure import Structure
from dmpc.model.summary import plot_graph, summary

Vector = ArrayLike | Mapping[str, float] | None
Limit = Vector | Sequence[float | None]
Names = int | str | Sequence[str] | None
Terms = Mapping[str, Any] | None

_MAKERS: dict[type, Any] = {Constraint: make_constraint, Penalty: make_penalty, Meter: make_meter}


class Network(Structure):
    """Subsystems that act on each other through their states and inputs.

        x_i(t+1) = Σ_j A_ij x_j(t) + B_ij u_j(t) + E_ij d_j(t)        y_i = C_i x_i

    A call that raises leaves the network as it was.

    Parameters
    ----------
    dt
        The sample period, `True` for an unspecified one, or 0 for continuous time.

    Examples
    --------
    >>> net = Network(dt=0.5)
    >>> for name in ("left", "right"):
    ...     net.add(name, A=[[1, 0.5], [0, 1]], B=[[0.125], [0.5]], u_min=-1, u_max=1)
    >>> net.couple(source="left", target="right", A=[[0, 0], [0.1, 0]])
    >>> net.n_x, net.n_u
    (4, 2)
    """

    def __getitem__(self, name: str) -> Mapping[str, Any]:
        """The fields of a part, read-only, as `update` takes them."""
        part = self._find(name)
        fields = arguments_of(part) if isinstance(part, Subsystem) else part._asdict()
        if not fields.get("past"):
            fields.pop("past", None)
        return MappingProxyType(fields)

    def add(
        self,
        name: str,
        A: Any = None,
        B: ArrayLike | None = None,
        *,
        C: ArrayLike | None = None,
        D: ArrayLike | None = None,
        E: ArrayLike | None = None,
        delay: Vector = None,
        f: Any = None,
        params: Mapping[str, Any] | None = None,
        states: Names = None,
        inputs: Names = None,
        outputs: Names = None,
        disturbances: Names = None,
        units: Mapping[str, str] | None = None,
        measurable: bool | None = None,
        Q: Vector = None,
        R: Vector = None,
        P: Vector = None,
        S: Vector = None,
        Qy: Vector = None,
        x_price: Vector = None,
        u_price: Vector = None,
        x_min: Limit = None,
        x_max: Limit = None,
        u_min: Limit = None,
        u_max: Limit = None,
        du_min: Limit = None,
        du_max: Limit = None,
        y_min: Limit = None,
        y_max: Limit = None,
        soft: float | Soft | None = None,
        x_op: Vector = None,
        u_op: Vector = None,
        y_op: Vector = None,
        d_op: Vector = None,
    ) -> None:
        """Add a subsystem.

        Where signals have names, a weight, price, limit or operating point may be a dict by name.

        Parameters
        ----------
        name
            A name that no other part has.
        A, B, C, D, E
            Its own matrices. Without B it has no input; without C its output is its state. The
            output is sampled just before the new input acts: y(t) = C x(t) + D u(t−1). `A` may be
            a python-control or scipy.signal system, which brings B, C, D and its signals' names.
        delay
            The dead time of B and D, for all inputs or for each: whole steps in a discrete
            network, and time in a continuous one.
        f, params
            Nonlinear dynamics f(x, u, d, **params) in place of A, B and E: a NumPy function, a
            python-control `nlsys` or a CasADi `Function`. It gives x(t+1), or x′ if `dt` is 0.
        states, inputs, outputs, disturbances
            The signals' names; with `f`, their names or counts. Disturbances that name inputs of
            a system turn those into E.
        units
            A dict from signal name to unit, for plots and tables.
        measurable
            False if the state cannot be measured, as is the default for a transfer function.
        Q, R, P, S, Qy
            Weights of the state, the input, the last state, input moves and the output: each a
            scalar, a diagonal or a matrix. Q = 1 (0 where Qy is given), R = 1, P = Q, S = 0.
        x_price, u_price
            Add x_price · x(t) at t = 1 … N and u_price · u(t) at t = 0 … N−1 to the cost.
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
        self._store(name, fields, fields)
        self._incoming[name] = {}
        self._unshared.add(name)

    def add_neighbor(self, name: str, *, n_x: int, n_u: int = 0, n_d: int = 0) -> None:
        """Name a subsystem that another rank describes, for `MPC(..., local=True)`.

        It can then be the source of a coupling, or take part in a constraint, penalty or meter.

        Parameters
        ----------
        name, n_x, n_u, n_d
            Its name, and its numbers of states, inputs and disturbances.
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
        delay: float | None = None,
        f: Any = None,
        params: Mapping[str, Any] | None = None,
    ) -> None:
        """Let one subsystem act on another.

        For a pair that is already coupled, what is given replaces the earlier value.

        Parameters
        ----------
        source, target
            The subsystem that acts, and the one to whose right side the term is added.
        A, B, E
            The matrices on the source's state, input and measured disturbance.
        delay
            Their dead time: whole steps in a discrete network, and time in a continuous one.
        f, params
            A nonlinear term f(x, x_source, u_source, **params), where x is the target's state.
        """
        where = f"coupling from {source!r} to {target!r}"
        acting = self._subsystems.get(source) or self._neighbors.get(source)
        driven = self._subsystems.get(target)
        if target in self._neighbors:
            raise ValueError(f"{where}: describe it on the rank that holds {target!r}")
        if acting is None or driven is None:
            missing = source if acting is None else target
            raise ValueError(f"{where}: {checks.unknown('subsystem', missing, self._members)}")
        if source == target:
            raise ValueError(f"{where}: a subsystem's own A and B belong in add or update")
        sources = self._incoming[target]
        old = sources.get(source, UNCOUPLED)
        further = delay is not None or f is not None or params is not None
        if (
            A is None
            and B is None
            and E is None
            and f is None
            and (old is UNCOUPLED or not further)
        ):
            raise ValueError(f"{where}: give at least one of A, B, E and f")
        new = coupling_matrices(where, old, acting, driven, A, B, E)
        if further or driven.f is not None or old.delay is not None:
            given = {"A": A, "B": B, "E": E, "delay": delay, "f": f, "params": params}
            new = with_delay_and_function(where, new, acting, driven, self._dt, given)
            self._known_plain = False
        if target not in self._unshared:
            sources = self._incoming[target] = dict(sources)
            self._unshared.add(target)
        sources[source] = new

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

        Rows on states alone hold at t = 1 … N, and rows with an input at t = 0 … N−1.

        Parameters
        ----------
        name
            A name that no other part has.
        x, u
            Dicts from subsystem name to matrix, or to a dict by signal name.
        lower, upper
            A scalar, or a value for each row. Equal sides make an equality.
        soft
            As in `add`.
        terminal
            Whether the rows hold at t = N alone.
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

        It is summed over t = 1 … N, or over t = 0 … N−1 if `u` is given. References do not
        shift it.

        Parameters
        ----------
        name, x, u
            As in `constrain`.
        weight, target
            A scalar, a diagonal or a matrix; and a scalar, or a value for each row.
        terminal
            Whether the cost is taken at t = N alone.
        """
        fields = locals()
        self._check_free(name)
        self._joint[name] = make_penalty(name, fields, self._members)

    def meter(
        self,
        name: str,
        *,
        x: Terms = None,
        u: Terms = None,
        base: float = 0,
        buy: float = 0,
        sell: float | None = None,
        peak: float = 0,
        lower: float | None = None,
        upper: float | None = None,
        soft: float | Soft | None = None,
    ) -> None:
        """Add a metered flow f(t) = Σ_j x[j] x_j(t) + u[j] u_j(t) + base, at t = 0 … N−1.

        A step costs buy · max(f, 0) − sell · max(−f, 0). `base`, `buy`, `sell`, `lower` and `upper`
        can vary with time as schedules of `MPC.step` and `simulate`.

        Parameters
        ----------
        name, x, u
            As in `constrain`, with one row.
        base
            The part of the flow that is not controlled.
        buy, sell
            The prices of a unit of flow for one step. `sell` follows `buy` unless it is given,
            and may not exceed it.
        peak
            The charge on the highest flow: once a plan, peak · max(paid, max_t f) is added, where
            `paid` is the highest flow already billed.
        lower, upper, soft
            Limits of the flow, as in `constrain`.
        """
        fields = locals()
        self._check_free(name)
        self._joint[name] = make_meter(name, fields, self._members)

    def update(self, name: str, **fields: Any) -> None:
        """Change fields of a subsystem, constraint, penalty or meter.

        Parameters
        ----------
        name
            The part.
        **fields
            Arguments of the call that added it. `None` restores a default. `params` changes only
            the parameters that it names. The numbers of states and inputs stay.
        """
        old, before = self._find(name), dict(self[name])
        for key in fields:
            if key not in before:
                kind = type(old).__name__.lower()
                raise TypeError(f"{kind} {name!r}: {checks.unknown('field', key, before)}")
        if not isinstance(old, Subsystem):
            self._joint[name] = _MAKERS[type(old)](name, before | fields, self._members)
            if old.past:
                self._add_past(name, old.past)
            return
        if old.f is not None and old.f.period and not fields.keys().isdisjoint("ABEf"):
            raise ValueError(f"subsystem {name!r}: {RESAMPLE}")
        if not fields.keys().isdisjoint("Af"):
            before["measurable"] = None
        if fields.get("f", before["f"]) is None:
            before["params"] = None
        elif old.f is None:
            before |= arguments_of(old, sizes_only=True)
        elif "f" not in fields and fields.get("params", {}) is not None:
            before |= {"f": old.f, "params": None}
        self._store(name, before | fields, fields)

    def remove(self, name: str) -> None:
        """Drop a subsystem, a neighbour, a constraint, a penalty or a meter.

        A subsystem takes with it its couplings, the penalties that name it, and its terms in
        constraints and meters. A constraint's row that has no term left is lifted, and a meter
        without terms is dropped. The other subsystems' own matrices stay as they are.

        Parameters
        ----------
        name
            The part.
        """
        if name not in self._neighbors:
            self._find(name)
        if self._joint.pop(name, None) is not None:
            return
        for table in (self._subsystems, self._neighbors, self._incoming, self._outgoing):
            table.pop(name, None)
        for couplings in (self._incoming, self._outgoing):
            for target, sources in couplings.items():
                if name in sources:
                    couplings[target] = _without(sources, name)
        for key, part in list(self._joint.items()):
            if any(member == name for _, member, _ in part.past or ()):
                del self._joint[key]
            if key not in self._joint or (name not in part.x and name not in part.u):
                continue
            x, u = _without(part.x, name), _without(part.u, name)
            if isinstance(part, Constraint) and (x or u):
                self._joint[key] = part.reduced_to(x, u)
            elif isinstance(part, Meter) and (x or u):
                self._joint[key] = part._replace(x=x, u=u)
            else:
                del self._joint[key]

    def sample(self, dt: float, sparse: bool = True) -> Network:
        """A discrete copy of a continuous network, with inputs held over each period.

        Dead times become steps, and a fraction of a period is held exactly. Weights, prices and
        rate limits count per step, before and after.

        Parameters
        ----------
        dt
            The sample period.
        sparse
            Whether each subsystem also holds its neighbours' states, which keeps the graph.
            Otherwise the hold is exact, and couples all subsystems that can reach each other.
        """
        return sample(self, dt, sparse)

    @classmethod
    def from_statespace(
        cls,
        sys: Any,
        states: Mapping[str, Any],
        inputs: Mapping[str, Any],
        *,
        dt: float | None = None,
        **fields: Any,
    ) -> Network:
        """Split a linear system into subsystems. Its signals keep their names.

        Parameters
        ----------
        sys
            A python-control or scipy.signal system, or a tuple (A, B), (A, B, C) or (A, B, C, D)
            of dense or sparse matrices.
        states, inputs
            Dicts from subsystem name to the system's indices, slices or signal names. Signals
            are stacked in the order of `states`, which may differ from the system's.
        dt
            The period of matrices given as a tuple.
        **fields
            Arguments of `add`: one value for every subsystem, or a dict by name. Without `E`,
            `disturbances` deals out those of the system's inputs that `inputs` leaves.
        """
        parts = split(sys, states, inputs, dt, fields)
        net = Network(parts.origin.system.dt)
        for name, own in parts.subsystems.items():
            net.add(name, **own)
        for (source, target), matrices in parts.couplings.items():
            net.couple(source=source, target=target, **matrices)  # type: ignore[arg-type]
        net._origin = parts.origin
        return net

    def to_statespace(self, *, full_state: bool = False) -> Any:
        """The whole network as a python-control system, in deviations from the operating point.

        Its inputs are u and then d. Signals have their own names, and also answer to labels such
        as `tank_u[0]`. In discrete time, dead time and D add states after the network's own.

        Parameters
        ----------
        full_state
            Whether subsystems with C also put out their states, as a controller without an
            observer needs them.
        """
        return join(self, full_state)

    def plot(self, ax: Any = None) -> Any:
        """Draw the coupling graph, and return the Matplotlib axes."""
        return plot_graph(self, ax)

    def __repr__(self) -> str:
        return summary(self).text()

    def _repr_html_(self) -> str:
        return summary(self).html()

    def _find(self, name: str) -> Subsystem | Joint:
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

    def _store(self, name: str, fields: dict[str, Any], given: dict[str, Any]) -> None:
        """Check and keep a subsystem. Fields that are not `given` are from before an update."""
        where, dt = f"subsystem {name!r}", self._dt
        if fields["f"] is not None:
            fields, dt = function_fields(where, fields, given, dt)
        elif fields["params"] is not None:
            raise ValueError(f"{where}: params are given, but there is no f to take them")
        elif fields["A"] is None:
            raise TypeError(f"{where}: A is missing; give matrices, a system or a function f")
        elif is_system(fields["A"]):
            fields, dt = system_fields(where, fields, given, dt)
        new = make_subsystem(where, fields, dt, given)
        if new.delay is not None or new.D is not None or new.f is not None:
            check_sampled(where, new)
            self._known_plain = False
        old = self._subsystems.get(name)
        if old is not None and (old.n_x, old.n_u) != (new.n_x, new.n_u):
            raise ValueError(
                f"subsystem {name!r}: A and B must keep {old.n_x} states and {old.n_u} inputs, "
                f"got {new.n_x} and {new.n_u}; remove it and add it again"
            )
        if old is not None:
            naming.check_order({name: old}, {name: new}, "its weights, limits and couplings")
        if old is not None and old.n_d != new.n_d:
            for target, sources in self._incoming.items():
                link = sources.get(name, UNCOUPLED)
                if link.E is not None or (link.f is not None and link.f.matrices[2] is not None):
                    raise ValueError(
                        f"subsystem {name!r}: E must keep {old.n_d} disturbances, which also act "
                        f"on {target!r}; got {new.n_d}"
                    )
        self._subsystems[name] = new
        self._dt = dt


def _without(table: dict[str, Any], name: str) -> dict[str, Any]:
    return {key: value for key, value in table.items() if key != name}
