"""Labels for the entries of a whole network's signals."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from dmpc.model.structure import Structure


def stems(names: Iterable[str]) -> dict[str, str]:
    """For each name, a word that python-control takes.

    It refuses dots, misreads other punctuation and sums signals of equal name, so such characters
    become underscores, and names that then collide get a number.
    """
    found = dict.fromkeys(names, "")
    taken = set(found)
    for name in found:
        stem = base = re.sub(r"\W", "_", name)
        count = 1
        while stem != name and stem in taken:
            count += 1
            stem = f"{base}_{count}"
        taken.add(stem)
        found[name] = stem
    return found


def signal_names(net: Structure, kind: str, suffix: str = "") -> list[str]:
    """A numbered label for each entry of "x", "u", "y" or "d": `tank1_u[0]`, `tank1_x_ref[0]`."""
    return [
        f"{stem}_{kind}{suffix}[{k}]"
        for name, stem in stems(net._subsystems).items()
        for k in range(getattr(net._subsystems[name], f"n_{kind}"))
    ]


def port_names(net: Structure, kind: str, suffix: str = "") -> list[str]:
    """The python-control label of each entry: its own name, and without one the numbered label.

    A name is written as `tank1_level` where `interconnect` would join it to another signal's, and
    with a suffix as `level_y_ref`.
    """
    ports, labels = _ports(net), signal_names(net, kind, suffix)
    entry, ending = 0, f"_{kind}{suffix}" if suffix else ""
    for member, part in net._subsystems.items():
        for k, name in enumerate(part.names(kind) or ()):
            port = ports.get((member, name, kind in "ud"))
            if port is not None:
                stem, bracket, index = port.partition("[")
                labels[entry + k] = stem + ending + bracket + index
        entry += getattr(part, f"n_{kind}")
    return labels


def _ports(net: Structure) -> dict[tuple[str, str, bool], str]:
    """(subsystem, name, whether it enters the plant) → a label that no other signal has."""
    words = {
        (member, name, kind in "ud"): _word(name)
        for member, part in net._subsystems.items()
        for kind in "xyud"
        for name in part.names(kind) or ()
    }
    if not words:
        return {}
    numbered = Counter({label: 1 for kind in "xyud" for label in signal_names(net, kind)})
    uses, stem = Counter(words.values()), stems(net._subsystems)
    ports = {key: w if uses[w] == 1 else f"{stem[key[0]]}_{w}" for key, w in words.items()}
    uses = numbered + Counter(ports.values())
    return {key: port for key, port in ports.items() if uses[port] == 1}


def _word(name: str) -> str:
    """python-control keeps a trailing index, as in `level[2]`."""
    stem, index = re.fullmatch(r"(?s)(.*?)(\[\d+\])?", name).groups("")  # type: ignore[union-attr]
    return re.sub(r"\W", "_", stem) + index


class _Label(str):
    """A name that also equals its numbered label, so that `interconnect` joins it to either.

    `interconnect` appends the label that it has just matched to the other system's name, so the
    next concatenation uses that system's spelling.
    """

    numbered = matched = ""
    __hash__ = str.__hash__

    def __eq__(self, other: object) -> bool:
        if str.__eq__(self, other) is True:
            self.matched = ""
            return True
        found = isinstance(other, str) and str.__eq__(self.numbered, other) is True
        self.matched = self.numbered if found else ""
        return found

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __radd__(self, prefix: str) -> str:
        spelling, self.matched = self.matched or str.__str__(self), ""
        return "".join((prefix, spelling))


class _Aliased(dict[str, int]):
    """Signal indices by label, which also answer to labels that they do not list."""

    aliases: Mapping[str, int] = {}

    def __missing__(self, label: str) -> int:
        return self.aliases[label]

    def __contains__(self, label: object) -> bool:
        return super().__contains__(label) or label in self.aliases

    def get(self, label: str, default: Any = None) -> Any:
        return super().get(label, self.aliases.get(label, default))


def add_aliases(system: Any, **labels: Sequence[str]) -> None:
    """Let a python-control system find its `inputs`, `outputs` and `states` by these labels too."""
    for signals, aliases in labels.items():
        attribute = f"{signals[:-1]}_index"
        own, index = getattr(system, attribute), _Aliased()
        index.aliases = {label: k for k, label in enumerate(aliases) if label not in own}
        for name, k in own.items():
            if k < len(aliases) and aliases[k] in index.aliases:
                name = _Label(name)
                name.numbered = aliases[k]
            index[name] = k
        if index.aliases:
            setattr(system, attribute, index)


def entries_by_label(kind: str, members: Mapping[str, Any], sizes: Sequence[int]) -> dict[str, int]:
    """Every label by which users may name an entry; −1 where it names several."""
    found: dict[str, set[int]] = defaultdict(set)
    exact, entry = {}, 0
    for (member, stem), size in zip(stems(members).items(), sizes, strict=True):
        names = members[member].names(kind) if kind in ("x", "u", "y", "d") else None
        for k in range(size):
            exact[f"{member}.{kind}[{k}]"] = exact[f"{member}.{k}"] = entry
            exact[f"{stem}_{kind}[{k}]"] = exact[f"{stem}_{kind}_ref[{k}]"] = entry
            if names:
                exact[f"{member}.{names[k]}"] = entry
                for label in (names[k], f"{member}_{names[k]}", f"{stem}_{_word(names[k])}"):
                    found[label].add(entry)
            entry += 1
    stacked = {f"{kind}[{k}]": k for k in range(entry)}  # as python-control numbers a whole plant
    return stacked | {label: min(ks) if len(ks) == 1 else -1 for label, ks in found.items()} | exact
