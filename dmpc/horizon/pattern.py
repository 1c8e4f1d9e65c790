"""What decides the rows and entries of a staged problem, beside the network."""

from collections.abc import Mapping
from typing import NamedTuple

# A keyword such as "du_max", ("sell", meter), or ("A" or "B", source, target).
Scheduled = frozenset[str | tuple[str, ...]]


class Pattern(NamedTuple):
    pinned: bool  # whether x(N) lies on its reference
    blocked: bool  # whether inputs are held at some steps
    scheduled: Scheduled  # what has rows or entries reserved, whatever the network's own values
    visible: Mapping[str, int] | None  # with dead time: how many states of a part are the user's
