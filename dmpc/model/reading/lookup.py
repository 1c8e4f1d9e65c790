"""From the labels in users' dicts and tables to the entries of a stacked signal."""

from collections.abc import Iterable
from typing import Any

from dmpc._numbers import nearest, unknown
from dmpc.model import naming
from dmpc.model.layout import Layout

_MISSPELT = 0.8  # the likeness from which a label is taken for a misspelt name, and refused
_SAMPLED = 3  # labels that are searched for misspellings, since each search is slow


class Lookup:
    """Finds labels in a layout. Messages are about the keyword `name`."""

    def __init__(self, layout: Layout, name: str) -> None:
        self._layout, self._name = layout, name

    def find(self, label: Any, member: str | None = None) -> tuple[int, int] | None:
        """The first entry and the number of entries that a label names, within `member` or all."""
        layout = self._layout
        if member is not None:
            first, size = layout.spans[member]
            for names in (layout.names(member) or (), naming.numbered(layout.kind, size)):
                if label in names:
                    return first + names.index(label), 1
        if isinstance(label, tuple):
            label = ".".join(str(level) for level in label if level != "")
        if not isinstance(label, str):
            return None
        if label not in layout.spans:
            label = label.removesuffix(f".{self._name}")  # as a forecast's column is named
        if label in layout.spans:
            return layout.spans[label] if member in (None, label) else None
        entry = layout.labelled.get(label)
        if entry is None or (member is not None and not first <= entry < first + size):
            return None
        if entry < 0:
            raise ValueError(
                f"{self._name}: several subsystems have a signal {label!r}; put the subsystem's "
                f"name before it, as in 'name.{label}'"
            )
        return entry, 1

    def require(self, label: Any, member: str | None = None) -> tuple[int, int]:
        """As `find`, but a label that names nothing is refused."""
        if (span := self.find(label, member)) is not None:
            return span
        if member is None and isinstance(label, str):
            owner, _, signal = label.rpartition(".")
            if owner in self._layout.spans:
                member, label = owner, signal
        kind = self._layout.noun if member is None else "signal"
        raise ValueError(f"{self._label(member)}: {unknown(kind, label, self._known(member))}")

    def single(self, label: Any, member: str | None = None) -> int:
        """The one entry that a column of a table names."""
        first, size = self.require(label, member)
        if size == 0:
            raise ValueError(f"{self._label(label)} is given, but it has no such signal")
        if size > 1:
            signals = self._known(label)
            raise ValueError(
                f"{self._label(label)} has {size} entries, so a column must name one of "
                f"{signals!r:.80}, as in '{label}.{signals[0]}'"
            )
        return first

    def are_names(self, labels: Any, member: str | None, size: int) -> bool:
        """Whether pandas labels are to be read: one is a name or nearly so, or all should be."""
        if not len(labels) or not isinstance(labels[0], str | tuple):
            return False
        if any(self.find(label, member) for label in labels):
            return True
        if size == 1 and (member is not None or len(labels) > 1):
            return False
        members: Iterable[str] = self._layout.parts if member is None else [member]
        if any(map(self._layout.names, members)):
            return True
        owners = (str(label).partition(".")[0] for label in labels[:_SAMPLED])
        return member is None and (
            (len(labels) == 1 and len(self._layout.parts) > 1)
            or any(nearest(owner, members, _MISSPELT) for owner in owners)
        )

    def spelt_out(self, labels: Any) -> Any:
        """Labels that are numbers as text, if that makes them the names of parts."""
        if labels.dtype.kind in "iu" and labels.tolist() != list(range(len(labels))):
            names = labels.astype(str)
            if len(names) > 1 and all(name in self._layout.spans for name in names):
                return names
        return labels

    def _label(self, owner: Any) -> str:
        """How a message opens, about the network (None), a part (its name) or an entry."""
        if owner is None:
            return self._name
        member = owner if isinstance(owner, str) else self._layout.locate(owner)[0]
        return f"{self._layout.where(member)}: {self._name}"

    def _known(self, member: str | None) -> list[str]:
        if member is None:
            return list(self._layout.parts)
        size = self._layout.spans[member][1]
        return list(self._layout.names(member) or naming.numbered(self._layout.kind, size))
