"""A traced function as a list of array operations, with its derivatives in forward mode."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from dmpc.dynamics.operations import operation
from dmpc.dynamics.symbols import Graph, Node, Symbol, apply

LEAVES = ("argument", "parameter", "constant")


class Program(NamedTuple):
    """Operations on a list of values: the arguments, then data, then each operation's result.

    It holds no number, so functions that differ only in their constants have equal programs.
    """

    arguments: int
    data: int
    steps: tuple[Node, ...]
    outputs: tuple[int | None, ...]  # None for zero


def extract(
    graph: Graph, outputs: Sequence[Any], always: int
) -> tuple[Program, list[int], list[Node]]:
    """The operations that `outputs` need, the arguments that they read, and their data's leaves.

    The first `always` arguments count as read.
    """
    ends = [None if not isinstance(y, Symbol) and y == 0 else graph.number(y) for y in outputs]
    nodes, needed = graph.nodes, {*ends, *(graph.symbol("argument", k).node for k in range(always))}
    for number in reversed(range(len(nodes))):
        if number in needed and nodes[number][0] not in LEAVES:
            needed.update(nodes[number][1:])
    kept = [number for number in range(len(nodes)) if number in needed]
    arguments = sorted((k for k in kept if nodes[k][0] == "argument"), key=nodes.__getitem__)
    data = [number for number in kept if nodes[number][0] in LEAVES[1:]]
    results = [number for number in kept if nodes[number][0] not in LEAVES]
    place: dict[Any, int] = {number: k for k, number in enumerate(arguments + data + results)}
    steps = tuple((nodes[k][0], *(place[operand] for operand in nodes[k][1:])) for k in results)
    program = Program(len(arguments), len(data), steps, tuple(map(place.get, ends)))
    return program, [nodes[k][1] for k in arguments], [nodes[k] for k in data]


class Tape:
    """Evaluates a program on arrays of points."""

    def __init__(self, program: Program) -> None:
        self.program = program
        graph = Graph()
        values, derivatives = _differentiate(program, graph)
        self.entries = [(i, j) for i, row in enumerate(derivatives) for j in sorted(row)]
        slopes = [derivatives[i][j] for i, j in self.entries]
        self._values = _runner(graph, values, program.arguments)
        self._both = _runner(graph, values + slopes, program.arguments)

    def __call__(self, arguments: list[Any], data: list[Any], derive: int) -> list[Any]:
        """The outputs, and with `derive` the Jacobian's `entries` after them. None is zero."""
        return (self._both if derive else self._values)(arguments, data)


tape_of = lru_cache(maxsize=256)(Tape)


def _differentiate(program: Program, graph: Graph) -> tuple[list[Any], list[dict[int, Any]]]:
    """The outputs as symbols, and each one's nonzero derivatives by argument."""
    values: list[Any] = [graph.symbol("argument", k) for k in range(program.arguments)]
    values += [graph.symbol("parameter", k) for k in range(program.data)]
    tangents: list[dict[int, Any]] = [{k: 1.0} for k in range(program.arguments)]
    tangents += [{}] * program.data
    for name, *places in program.steps:
        operands, inner = [values[k] for k in places], [tangents[k] for k in places]
        result = apply(name, *operands)
        outer: dict[int, Any] = {}
        if name == "where":
            for j in sorted(inner[1] | inner[2]):
                outer[j] = apply(name, operands[0], inner[1].get(j, 0.0), inner[2].get(j, 0.0))
        elif any(inner):
            partials = operation(name).partials(result, *operands)
            for partial, tangent in zip(partials, inner, strict=True):
                for j, slope in tangent.items():
                    outer[j] = outer.get(j, 0.0) + partial * slope
        values.append(result)
        tangents.append({j: a for j, a in outer.items() if isinstance(a, Symbol) or a != 0})
    return (
        [0.0 if k is None else values[k] for k in program.outputs],
        [{} if k is None else tangents[k] for k in program.outputs],
    )


def _runner(graph: Graph, results: list[Any], count: int) -> Callable[..., list[Any]]:
    program, _, leaves = extract(graph, results, count)
    last_read = {k: number for number, step in enumerate(program.steps) for k in step[1:]}
    steps = [
        # Arrays are freed early, so that the next result reuses memory that is in the cache.
        (operation(name).value, places, [k for k in places if last_read[k] == number])
        for number, (name, *places) in enumerate(program.steps)
    ]
    outputs = set(program.outputs)
    steps = [(f, places, [k for k in freed if k not in outputs]) for f, places, freed in steps]

    def run(arguments: list[Any], data: list[Any]) -> list[Any]:
        values = arguments + [data[k] if kind == "parameter" else k for kind, k in leaves]
        for function, places, freed in steps:
            values.append(function(*[values[k] for k in places]))
            for k in freed:
                values[k] = None
        return [None if k is None else values[k] for k in program.outputs]

    return run


def affine(pattern: np.ndarray) -> Tape:
    """The tape of M z + c. Its data are M's entries in `pattern`, row by row, and then c."""
    return _affine(pattern.shape, tuple(np.flatnonzero(pattern).tolist()))


@lru_cache(maxsize=256)
def _affine(shape: tuple[int, int], entries: tuple[int, ...]) -> Tape:
    (rows, columns), graph = shape, Graph()
    data: list[Any] = [graph.symbol("parameter", k) for k in range(len(entries) + rows)]
    outputs: list[Any] = data[len(entries) :]
    for factor, entry in zip(data, entries, strict=False):
        outputs[entry // columns] += factor * graph.symbol("argument", entry % columns)
    return tape_of(extract(graph, outputs, columns)[0])
