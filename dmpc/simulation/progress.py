"""Progress bars."""

from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any

_timing: ContextVar[dict[str, float]] = ContextVar("timing")


def progress_bar(items: Iterable[int], unit: str, shown: bool) -> AbstractContextManager[Any]:
    """A context that gives `items`, with a bar that is gone afterwards if it is `shown`."""
    if not shown:
        return nullcontext(items)
    from tqdm.auto import tqdm

    return tqdm(items, unit=unit, leave=False, **_timing.get({}))


@contextmanager
def bar_timing(delay: float, interval: float) -> Iterator[None]:
    """Within this, a bar appears after `delay` seconds and is redrawn every `interval`."""
    before = _timing.set({"delay": delay, "mininterval": interval})
    try:
        yield
    finally:
        _timing.reset(before)
