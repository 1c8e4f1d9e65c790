"""The public names are documented, read well in `help()`, and stand in the reference page."""

import inspect

from tests.project import reference

PUBLIC = dict(reference.exported())
PUBLIC |= {f"{name}.{k}": v for name, cls in PUBLIC.items() for k, v in reference.members(cls)}


def test_the_page_is_current():
    current = reference.PAGE.read_text("utf-8") == reference.page()
    assert current, "run `python -m tests.project.reference`"


def test_every_public_name_has_a_docstring():
    assert [name for name, value in PUBLIC.items() if not inspect.getdoc(value)] == []


def test_signatures_are_readable():
    """An alias such as ArrayLike stays short only under `from __future__ import annotations`."""
    lengths = {
        f"{name}: {parameter.name}": len(str(parameter))
        for name, value in PUBLIC.items()
        if reference.has_signature(value)
        for parameter in inspect.signature(value).parameters.values()
    }
    assert len(lengths) > 100
    assert {name: length for name, length in lengths.items() if length > 100} == {}


def test_numpydoc_becomes_markdown():
    text = "Is a * b.\n\nParameters\n----------\na, b : float\n    The\n    factors.\n\n"
    assert reference.markdown(text + "Examples\n--------\n>>> 2 * 3\n6") == [
        r"Is a \* b.",
        "**Parameters**",
        "- `a, b` (float): The factors.",
        "**Examples**",
        "```pycon\n>>> 2 * 3\n6\n```",
    ]
