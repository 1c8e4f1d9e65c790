"""Simulated links between agents."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np

_LONGEST_DELAY = 10**6  # rounds


@dataclass(frozen=True)
class Links:
    """How the messages between `Agents` are lost and delayed.

    Parameters
    ----------
    loss
        The probability that a message is lost, each on its own.
    delay
        The rounds by which a message is late: one number, or the least and the most, between
        which it is drawn evenly. Messages may then overtake each other.
    seed
        Equal seeds give equal losses and delays after each `reset`, and `None` fresh ones.
    down
        For a pair of agents, the steps in which nothing passes between them, either way. Steps
        count from 0 after each `reset`.

    Examples
    --------
    >>> links = Links(loss=0.3, delay=(0, 2), seed=1, down={("a", "b"): range(10, 20)})
    """

    loss: float = 0.0
    delay: int | tuple[int, int] = 0
    seed: int | None = 0
    down: Mapping[tuple[str, str], Collection[int]] | None = None

    def __post_init__(self) -> None:
        if isinstance(self.loss, bool) or not isinstance(self.loss, Real):
            raise TypeError(f"loss must be a probability, got {self.loss!r:.80}")
        if not 0 <= self.loss <= 1:
            raise ValueError(f"loss must be a probability from 0 to 1, got {self.loss!r}")
        least, most = _delays(self.delay)
        if least > most or most > _LONGEST_DELAY:
            raise ValueError(
                f"delay must be (least, most), up to {_LONGEST_DELAY:,} rounds; got {self.delay!r}"
            )
        if self.seed is not None and not _is_count(self.seed):
            raise ValueError(f"seed must be None or an integer ≥ 0, got {self.seed!r:.80}")
        if self.down is not None:
            if not isinstance(self.down, Mapping):
                raise TypeError(f"down must be a dict from pairs to steps, got {self.down!r:.80}")
            object.__setattr__(self, "down", {k: _steps(k, v) for k, v in self.down.items()})


class Medium:
    """The messages under way over `Links`, round by round."""

    def __init__(self, links: Links) -> None:
        self._links, self._random = links, np.random.default_rng(links.seed)
        self._delays, self._round = _delays(links.delay), 0
        self._due: defaultdict[int, list[tuple[str, str, bytes]]] = defaultdict(list)

    def clear(self) -> None:
        """Lose all that is under way."""
        self._due.clear()

    def exchange(
        self, step: int, sent: list[tuple[str, str, bytes]]
    ) -> list[tuple[str, str, bytes]]:
        """Take one round's (sender, receiver, bytes), and return those that arrive in it."""
        down = {pair for pair, steps in (self._links.down or {}).items() if step in steps}
        down |= {pair[::-1] for pair in down}
        lost = self._random.random(len(sent)) < self._links.loss
        delays = self._random.integers(*self._delays, len(sent), endpoint=True)
        for item, gone, delay in zip(sent, lost.tolist(), delays.tolist(), strict=True):
            if not gone and item[:2] not in down:
                self._due[self._round + delay].append(item)
        self._round += 1
        return [item for item in self._due.pop(self._round - 1, ()) if item[:2] not in down]


def _is_count(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 0


def _delays(delay: object) -> tuple[int, int]:
    pair = tuple(delay) if isinstance(delay, tuple | list | np.ndarray) else (delay, delay)
    if len(pair) != 2 or not all(map(_is_count, pair)):
        raise ValueError(
            f"delay must be a whole number of rounds ≥ 0, or two of them; got {delay!r:.80}"
        )
    return int(pair[0]), int(pair[1])


def _steps(pair: object, steps: object) -> Collection[int]:
    if not (isinstance(pair, tuple) and len(pair) == 2 and all(isinstance(n, str) for n in pair)):
        raise TypeError(f"down: a key must be a pair of agents' names, got {pair!r:.80}")
    if isinstance(steps, range):
        return steps
    if isinstance(steps, Collection) and all(map(_is_count, steps)):
        return frozenset(map(int, steps))
    raise TypeError(f"down[{pair!r}] must be steps, such as range(10, 20); got {steps!r:.80}")
