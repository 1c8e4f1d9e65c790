"""Finding out that an agent has converged, and by neighbours' messages alone that all have."""

from collections import deque
from collections.abc import Iterable

from dmpc.agents.message import Flag

_WINDOW = 4  # rounds, over which the largest residual is taken, since residuals oscillate
_SAFETY = 10  # the error is estimated from one agent's rate of convergence, not proved
_SLOWEST = 100  # rounds for a fall by 1/e; residuals that stall at rounding errors count as this


class Convergence:
    """Estimates an agent's error as the sum of all residuals to come, at their present rate."""

    def __init__(self, tol: float) -> None:
        self._tol, self.latest = tol, float("inf")
        self._residuals: deque[float] = deque(maxlen=2 * _WINDOW)

    def reached(self, residual: float) -> bool:
        """Whether the error is within the tolerance, given the latest round's residual."""
        self.latest = residual
        self._residuals.append(residual)
        if len(self._residuals) < _WINDOW:
            return False
        residuals, slowness = list(self._residuals), float(_SLOWEST)
        recent, earlier = max(residuals[-_WINDOW:]), max(residuals[:_WINDOW])
        if recent < earlier:
            slowness = 1 / max(1 - (recent / earlier) ** (1 / _WINDOW), 1 / _SLOWEST)
        return _SAFETY * slowness * recent <= self._tol


class Termination:
    """The echo algorithm with extinction, begun afresh at every step.

    Each agent takes the smallest identity that it has heard of as the root of a spanning tree, and
    the neighbour that told it as its parent. It is ready when it has converged, all its neighbours
    name the same root, and its children are ready. A root that is ready therefore speaks for all
    connected agents, and its verdict spreads outwards. No agent waits for any of this.
    """

    def __init__(self, identity: int, neighbours: Iterable[str]) -> None:
        self.root, self.solved = identity, False
        self._parent: str | None = None
        self._ready = False
        self._reports: dict[str, tuple[int | None, int]] = dict.fromkeys(neighbours, (None, 0))

    def hear(self, neighbour: str, root: int, flags: int) -> None:
        self._reports[neighbour] = root, flags
        if root < self.root:
            self.root, self._parent = root, neighbour
        self.solved |= bool(flags & Flag.SOLVED.value)

    def conclude(self, converged: bool) -> None:
        """Take in the agent's own state after a round."""
        self._ready = converged and all(
            root == self.root and (flags & Flag.READY or not flags & Flag.CHILD)
            for root, flags in self._reports.values()
        )
        self.solved |= self._ready and self._parent is None

    def flags(self, neighbour: str) -> int:
        """What to tell this neighbour."""
        return (
            Flag.CHILD.value * (neighbour == self._parent)
            | Flag.READY.value * self._ready
            | Flag.SOLVED.value * self.solved
        )
