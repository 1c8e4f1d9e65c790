"""Which named parts each rank needs from which other."""

from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass

import numpy as np

from dmpc._types import Index
from dmpc.comm.halo import Halo
from dmpc.comm.link import Link


def owners(link: Link, own: list[str]) -> dict[str, int]:
    """The rank of each name that some rank calls its own."""
    owner: dict[str, int] = {}
    for rank, names in enumerate(link.gather_json(own)):
        for name in names:
            if owner.setdefault(name, rank) != rank:
                raise ValueError(
                    f"ranks {owner[name]} and {rank} both describe {name!r}; leave it to one"
                )
    return owner


@dataclass(frozen=True)
class Borders:
    """For each neighbouring rank, the own parts that it mirrors and its parts mirrored here."""

    link: Link
    exports: dict[int, list[str]]
    imports: dict[int, list[str]]

    @classmethod
    def discover(cls, link: Link, own: Container[str], wanted: Sequence[str]) -> "Borders":
        """Find the owners of the `wanted` names. Only names on a border are sent."""
        requests = link.gather_json(list(wanted))
        asked = dict.fromkeys(name for names in requests for name in names)
        owner = owners(link, [name for name in asked if name in own])
        exports: dict[int, list[str]] = {}
        imports: dict[int, list[str]] = {}
        for rank, names in enumerate(requests):
            for name in names:
                if name not in owner:
                    raise ValueError(
                        f"rank {rank} names the neighbour {name!r}, but no rank describes it"
                    )
                if link.rank in (rank, owner[name]):
                    other = owner[name] if rank == link.rank else rank
                    exports.setdefault(other, [])
                    imports.setdefault(other, [])
                    (imports if rank == link.rank else exports)[other].append(name)
        return cls(link, exports, imports)

    def halo(self, entries: Callable[[str], Index]) -> Halo:
        """The halo of a vector in which each own or mirrored part has the given entries."""

        def flatten(table: dict[int, list[str]]) -> dict[int, Index]:
            return {
                rank: np.concatenate([np.zeros(0, np.int64), *map(entries, names)])
                for rank, names in table.items()
            }

        return Halo(self.link, flatten(self.exports), flatten(self.imports))
