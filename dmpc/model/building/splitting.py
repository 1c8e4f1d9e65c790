"""One linear system, split into subsystems, and the way back to its signals."""

import warnings
from collections import defaultdict
from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from dmpc._types import Array, Index
from dmpc.model import checks, naming
from dmpc.model.building.subsystem import BY_NAME
from dmpc.model.building.systems import System, disturbance_columns, is_system, read_system
from dmpc.model.parts import Subsystem

_WHERE = "from_statespace"
_FIELDS = [key for key in Subsystem._fields if key not in ("A", "B", "f", "states", "inputs")]


class Origin(NamedTuple):
    """The system that a network was split from."""

    system: System
    names: tuple[str, ...]
    order: dict[str, Index]  # of "x", "u" and "y": the system's index of each stacked entry


class Split(NamedTuple):
    """The arguments of `add` by subsystem, and of `couple` by (source, target)."""

    subsystems: dict[str, dict[str, Any]]
    couplings: dict[tuple[str, str], dict[str, Array]]
    origin: Origin


def split(given: Any, states: Any, inputs: Any, dt: Any, fields: Mapping[str, Any]) -> Split:
    """The parts of the network whose subsystems hold these states and inputs of a system."""
    system, fields = _sparse_system(given, dt), dict(fields)
    (n_x, n_u), loads = system.B.shape, {}
    x = _partition("states", states, n_x, system.states or naming.numbered("x", n_x))
    _require_all("states", n_x, x)
    labels = system.inputs or naming.numbered("u", n_u)
    u = _partition("inputs", inputs, n_u, labels)
    if "E" not in fields and fields.get("disturbances") is not None:
        loads = _partition("disturbances", fields.pop("disturbances"), n_u, labels)
    _require_all("inputs", n_u, u, loads)
    for key, value in fields.items():
        fields[key] = naming.as_dict(key, value) if naming.is_series(value) else value
    signals = {"x": (system.states, x), "u": (system.inputs, u), "d": (system.inputs, loads)}
    for key in fields.keys() & BY_NAME.keys():
        fields[key] = _by_subsystem(fields[key], *signals.get(BY_NAME[key][0], (None, {})))
    for key, value in {"inputs": u, "disturbances": loads, **fields}.items():
        if key not in (*_FIELDS, "inputs"):
            raise TypeError(f"{_WHERE}: {checks.unknown('field', key, _FIELDS)}")
        if isinstance(value, Mapping) and key != "units":
            _check_names(key, value, x)
    u, d = ({name: table.get(name, []) for name in x} for table in (u, loads))
    if loads:
        disturbance_columns(_WHERE, system.B, system.D, [k for own in d.values() for k in own])

    own_outputs = None if "C" in fields else _own_outputs(system, x, u, fields)
    identity = "C" not in fields and _is_identity(system.C) and not system.D.nnz
    y = x if identity else own_outputs
    blocks: dict[tuple[str, str], dict[str, Array]] = defaultdict(dict)
    for key, M, columns in (("A", system.A, x), ("B", system.B, u), ("E", system.B, d)):
        for pair, block in _blocks(M, x, columns).items():
            blocks[pair][key] = block
    if own_outputs is not None:
        for key, M, columns in (("C", system.C, x), ("D", system.D, u)):
            for pair, block in _blocks(M, own_outputs, columns).items():
                blocks[pair][key] = block

    subsystems, units = {}, fields.pop("units", None)
    for name in x:
        own: dict[str, Any] = blocks.pop((name, name))
        own |= {"E": own["E"] if d[name] else None, "measurable": system.measurable}
        for key, names, entries in (
            ("states", system.states, x),
            ("inputs", system.inputs, u),
            ("outputs", system.outputs, y),
            ("disturbances", system.inputs, d),
        ):
            own[key] = [names[k] for k in entries[name]] if names and entries else None
        own |= {key: v.get(name) if isinstance(v, Mapping) else v for key, v in fields.items()}
        subsystems[name] = own
    if units is not None:
        _deal_units(units, subsystems)
    tables = {"x": [x], "u": [u, d], **({} if y is None else {"y": [y]})}
    order = {kind: _joined(*parts) for kind, parts in tables.items()}
    position = {name: k for k, name in enumerate(x)}
    pairs = sorted(blocks, key=lambda pair: (position[pair[1]], position[pair[0]]))
    return Split(
        subsystems, {pair: blocks[pair] for pair in pairs}, Origin(system, tuple(x), order)
    )


def _sparse_system(given: Any, dt: Any) -> System:
    if is_system(given):
        if dt is not None:
            raise ValueError(f"{_WHERE}: the system brings its own period, so leave dt out")
        system = read_system(_WHERE, given)
    elif isinstance(given, tuple | list) and 2 <= len(given) <= 4:
        system = System(*given, *[None] * (4 - len(given)), dt)  # type: ignore[call-arg]
    else:
        raise TypeError(
            f"{_WHERE}: expected a StateSpace, a TransferFunction, or matrices (A, B, C, D) with "
            f"dt, got {type(given).__name__}"
        )
    A = _sparse("A", system.A)
    B = _sparse("B", np.zeros((A.shape[0], 0)) if system.B is None else system.B)
    C = (
        sparse.csr_array(sparse.identity(A.shape[0]))
        if system.C is None
        else _sparse("C", system.C)
    )
    (n_x, n_u), n_y = B.shape, C.shape[0]
    D = sparse.csr_array((n_y, n_u)) if system.D is None else _sparse("D", system.D)
    D = D if D.nnz else sparse.csr_array((n_y, n_u))
    for key, M, shape in (("A", A, (n_x, n_x)), ("C", C, (n_y, n_x)), ("D", D, (n_y, n_u))):
        if M.shape != shape:
            raise ValueError(f"{_WHERE}: {key} must have shape {shape} to fit B, got {M.shape}")
    return system._replace(A=A, B=B, C=C, D=D)


def _sparse(key: str, value: Any) -> sparse.csr_array:
    if not sparse.issparse(value):
        value = checks.matrix(_WHERE, key, value, None, None)
    matrix = sparse.csr_array(value, copy=True)
    matrix.data = checks.finite(_WHERE, key, matrix.data).copy()
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def _is_identity(M: sparse.csr_array) -> bool:
    return bool(M.shape[0] == M.shape[1] == M.nnz and (M.diagonal() == 1).all())


def _joined(*tables: Mapping[str, list[int]]) -> Index:
    return np.array([k for table in tables for own in table.values() for k in own], np.int64)


def _owners(table: Mapping[str, list[int]], size: int) -> tuple[Index, Index]:
    """For each of the system's indices, its subsystem's number (or −1) and its place there."""
    owner, place = np.full(size, -1), np.zeros(size, np.int64)
    sizes, entries = np.array([len(own) for own in table.values()], np.int64), _joined(table)
    owner[entries] = np.repeat(np.arange(len(sizes)), sizes)
    place[entries] = np.arange(len(entries)) - np.repeat(sizes.cumsum() - sizes, sizes)
    return owner, place


def _blocks(
    matrix: sparse.csr_array, rows: Mapping[str, list[int]], columns: Mapping[str, list[int]]
) -> dict[tuple[str, str], Array]:
    """The blocks by (source, target): all on the diagonal, and the others that are not zero."""
    names, entries = list(rows), matrix.tocoo()
    for name in names:
        if max(len(rows[name]), len(columns[name])) > checks.MAX_DENSE_STATES:
            raise ValueError(
                f"subsystem {name!r}: it may have at most {checks.MAX_DENSE_STATES:,} signals of "
                "a kind, since its matrices are dense; split it further"
            )
    blocks = {(name, name): np.zeros((len(rows[name]), len(columns[name]))) for name in names}
    places = [
        part[index].tolist()
        for table, size, index in zip((rows, columns), matrix.shape, entries.coords, strict=True)
        for part in _owners(table, size)
    ]
    for i, row, j, column, value in zip(*places, entries.data.tolist(), strict=True):
        if i >= 0 and j >= 0:
            source, target = pair = names[j], names[i]
            if pair not in blocks:
                blocks[pair] = np.zeros((len(rows[target]), len(columns[source])))
            blocks[pair][row, column] = value
    return blocks


def _own_outputs(
    system: System,
    states: Mapping[str, list[int]],
    inputs: Mapping[str, list[int]],
    fields: Mapping[str, Any],
) -> dict[str, list[int]] | None:
    """The outputs that read each subsystem, or None where the outputs are to be the states."""
    if not system.D.nnz and (_is_identity(system.C) or not system.C.nnz):
        return None
    names, readers = list(states), defaultdict(set)
    for matrix, table in ((system.C, states), (system.D, inputs)):
        rows, columns = matrix.tocoo().coords
        for row, k in zip(rows.tolist(), _owners(table, matrix.shape[1])[0][columns], strict=True):
            readers[row].add(int(k))
    outputs: dict[str, list[int]] = {name: [] for name in names}
    for row in sorted(readers):
        first, *others = (names[k] for k in sorted(readers[row]))
        if others:
            what = "states or inputs" if system.D.nnz else "states"
            problem = f"output {row} reads {what} of both {first!r} and {others[0]!r}"
            advice = "give each subsystem's own C, or C=None for its state"
            if any(fields.get(key) is not None for key in ("Qy", "y_min", "y_max", "y_op")):
                raise ValueError(f"{_WHERE}: {problem}; {advice}")
            instead = f"{problem}, so the network puts out its states instead; {advice}"
            warnings.warn(instead, stacklevel=4)
            return None
        outputs[first].append(row)
    return outputs


def _by_subsystem(value: Any, names: naming.Names | None, table: Mapping[str, list[int]]) -> Any:
    """A field given by the system's own signal names, as dicts of those by subsystem."""
    if not isinstance(value, Mapping) or not names or value.keys() <= table.keys():
        return value
    if not value.keys() <= set(names):
        return value
    own = {name: [names[k] for k in entries] for name, entries in table.items()}
    return {name: {n: value[n] for n in ns if n in value} for name, ns in own.items() if ns}


def _deal_units(units: Any, subsystems: Mapping[str, dict[str, Any]]) -> None:
    """Units by subsystem as other fields are, or by the system's own signal names."""
    keys = ("states", "inputs", "outputs", "disturbances")
    if not isinstance(units, Mapping):
        raise TypeError(f"{_WHERE}: units must be a dict, got {units!r:.80}")
    if all(isinstance(own, Mapping) for own in units.values()):
        _check_names("units", units, subsystems)
        for name, own in units.items():
            subsystems[name]["units"] = own
        return
    names = {name: [n for key in keys for n in own[key] or ()] for name, own in subsystems.items()}
    units = naming.units(units, {n for own in names.values() for n in own}) or {}
    for name, own in names.items():
        subsystems[name]["units"] = {n: units[n] for n in own if n in units}


def _check_names(argument: str, given: Iterable[str], known: Mapping[str, Any]) -> None:
    for name in given:
        if name not in known:
            raise ValueError(f"{argument}: {checks.unknown('subsystem', name, known)}")


def _partition(argument: str, given: Any, size: int, names: naming.Names) -> dict[str, list[int]]:
    """Indices by subsystem. Labels and slices serve too."""
    if not isinstance(given, Mapping):
        raise TypeError(
            f"{argument} must be a dict from subsystem name to indices, got {type(given).__name__}"
        )
    parts: dict[str, list[int]] = {name: [] for name in given}
    labels = {name: k for k, name in enumerate(names)}
    for name, entries in given.items():
        where = f"subsystem {name!r}: {argument}"
        if isinstance(entries, slice):
            entries = range(size)[entries]
        elif isinstance(entries, str) or not isinstance(entries, Iterable):
            entries = [] if entries is None else [entries]
        for entry in entries:
            if isinstance(entry, str):
                if entry not in labels:
                    raise ValueError(f"{where}: {checks.unknown('signal', entry, labels)}")
                entry = labels[entry]
            if isinstance(entry, bool) or not isinstance(entry, Integral):
                raise TypeError(f"{where} must hold indices or signal names, got {entry!r}")
            index = int(entry)
            if not 0 <= index < size:
                raise ValueError(
                    f"{where}: index {index} is outside the system's {size} {argument}"
                )
            parts[name].append(index)
    return parts


def _require_all(argument: str, size: int, *tables: Mapping[str, list[int]]) -> None:
    """Each of 0 … size−1 must belong to exactly one subsystem."""
    owner: dict[int, str] = {}
    for name, index in ((name, k) for t in tables for name, own in t.items() for k in own):
        if index in owner:
            raise ValueError(
                f"subsystem {name!r}: {argument}: index {index} already belongs to {owner[index]!r}"
            )
        owner[index] = name
    if missing := [index for index in range(size) if index not in owner]:
        raise ValueError(f"{argument}: no subsystem has the indices {missing!r:.80}")
