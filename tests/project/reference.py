"""Writes docs/reference.md from the docstrings: `python -m tests.project.reference`."""

import enum
import inspect
import re
import textwrap
from functools import cached_property
from pathlib import Path

import dmpc
import plants
from dmpc.problem.conflicts import Proof
from dmpc.solvers.dual_gradient.history import History
from dmpc.solvers.dual_gradient.step_sizes import StepSizes

PAGE = Path(__file__).parents[2] / "docs" / "reference.md"
OPENING = """# Reference

The public names, from their docstrings; `help()` shows the same text with the types. To change
this page, edit the docstring and run `python -m tests.project.reference`.
"""
# Classes whose objects come from a call, and whose constructors are not public.
RETURNED = (dmpc.Plan, dmpc.Result, dmpc.Run, dmpc.Sweep, dmpc.Status, dmpc.LocalCost)
UNEXPORTED = {"Result.history": History, "Result.certificate": Proof, "StepSizes": StepSizes}
_SECTION = re.compile(r"^(\w[\w ]*)\n-{3,}\n", re.M)
_LISTS = ("Parameters", "Other Parameters", "Attributes", "Returns", "Yields", "Raises", "Warns")


def exported():
    """(name, object) for everything at the top of the packages."""
    for package in (dmpc, plants):
        for name in sorted(package.__all__, key=str.lower):
            yield f"{package.__name__}.{name}", getattr(package, name)
    yield from UNEXPORTED.items()


def members(cls):
    """(name, function or property) for a class's public members, in the order of the source."""
    found = {}
    for base in reversed(cls.__mro__ if inspect.isclass(cls) else ()):
        if base.__module__.startswith("dmpc."):
            kinds = property, cached_property, classmethod, staticmethod
            own = (
                k for k, v in vars(base).items() if inspect.isfunction(v) or isinstance(v, kinds)
            )
            found |= {name: getattr(cls, name) for name in own if not name.startswith("_")}
    return found.items()


def has_signature(value):
    made_for_the_user = value in (*RETURNED, *UNEXPORTED.values())
    raised = inspect.isclass(value) and issubclass(value, BaseException)
    return callable(value) and not made_for_the_user and not raised


def _call(name, value):
    if not has_signature(value):
        return []
    signature = inspect.signature(value)
    bare = [
        p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"
    ]
    text = f"{name}{inspect.Signature(bare)}"
    return [f"```text\n{textwrap.fill(text, 100, subsequent_indent='    ')}\n```"]


def _prose(text):
    paragraphs = text.strip("\n").split("\n\n")
    fenced = (f"```pycon\n{p}\n```" if p.startswith(">>>") else _escaped(p) for p in paragraphs)
    return [paragraph for paragraph in fenced if paragraph]


def _escaped(text):
    """Keeps formulas from being read as emphasis, links or tags. Code stays as it is."""
    if text.startswith("    "):
        return text
    pieces = re.split(r"(``.*?``|`[^`]*`)", text)
    pieces[::2] = (re.sub(r"([*<]|(?<=\])\()", r"\\\1", piece) for piece in pieces[::2])
    return "".join(pieces)


def _list(text):
    items = []
    for entry in re.split(r"\n(?=\S)", text.strip("\n")):
        head, _, body = entry.partition("\n")
        names, _, kind = head.partition(" : ")
        line = f"`{names}`" + _escaped(f" ({kind})" if kind else "")
        items.append(f"- {line}: {_escaped(' '.join(body.split()))}" if body else f"- {line}")
    return ["\n".join(items)]


def markdown(docstring):
    """A numpydoc text as Markdown paragraphs."""
    opening, *sections = _SECTION.split(docstring)
    paragraphs = _prose(opening)
    for title, text in zip(sections[::2], sections[1::2], strict=True):
        paragraphs += [f"**{title}**", *(_list if title in _LISTS else _prose)(text)]
    return paragraphs


def page():
    anchors = ((name, name.lower().replace(".", "")) for name, _ in exported())
    paragraphs = [OPENING.strip(), ",\n".join(f"[{name}](#{to})" for name, to in anchors)]
    for name, value in exported():
        paragraphs += [f"## {name}", *_call(name, value), *markdown(inspect.getdoc(value) or "")]
        if isinstance(value, enum.EnumType):
            paragraphs.append("Values: " + ", ".join(f'`"{member}"`' for member in value) + ".")
        for key, member in members(value):
            paragraphs += [f"### {value.__name__}.{key}", *_call(key, member)]
            paragraphs += markdown(inspect.getdoc(member) or "")
    return "\n\n".join(paragraphs) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
