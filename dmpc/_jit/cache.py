"""Numba's disk cache, made to notice every change and to work in a read-only installation.

Numba checks only the file that defines a function. But a kernel also contains the helpers and
constants that it imports, so here it is stamped with all the modules that its file can reach.
"""

import hashlib
import logging
import os
import re
import stat
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, event

_PACKAGE = Path(os.path.abspath(__file__)).parents[1]
_IMPORT = re.compile(r"^\s*(?:from dmpc([\w.]*) import (\([^)]*\)|.*)|import dmpc([\w.]+))", re.M)


def cached(compiler: Callable[..., Any], *signature: Any, **options: Any) -> Callable[..., Any]:
    """The decorator `compiler(*signature, **options)`, with its machine code kept on disk."""
    return compiler(*signature, cache=True, **options)


def compiled(function: Callable[..., Any]) -> Any:
    """A function of arrays and numbers, compiled at its first call."""
    return cached(numba.njit, no_cfunc_wrapper=True, error_model="numpy")(function)


@cache
def source_digest(source: Path) -> str:
    """A hash of a module, and of all the library's modules that it imports, directly or not."""
    reached, pending = {source}, [source]
    while pending:
        fresh = _imports(pending.pop()) - reached
        reached |= fresh
        pending += fresh
    named = (f"{path.relative_to(_PACKAGE)}\n{_text(path)}" for path in [source, *sorted(reached)])
    return hashlib.sha256("".join(named).encode()).hexdigest()


@cache
def _text(source: Path) -> str:
    return source.read_text(encoding="utf-8")


@cache
def _imports(source: Path) -> frozenset[Path]:
    """The files that a module names in its imports. The library has no relative ones."""
    modules = []
    for package, names, plain in _IMPORT.findall(_text(source)):
        modules += [package or plain, *(f"{package}.{name}" for name in re.findall(r"\w+", names))]
    stems = [_PACKAGE.joinpath(*module.split(".")) for module in modules if module]
    files = (path for stem in stems for path in (stem.with_suffix(".py"), stem / "__init__.py"))
    return frozenset(path for path in files if path.is_file())


class _Locator(caching._CacheLocator):
    """Tells Numba where this library's machine code is kept, and whether it is current."""

    def __init__(self, function: Any, source: Path, folder: str) -> None:
        self._py_file, self._folder = source, folder
        self._line = function.__code__.co_firstlineno

    @classmethod
    def from_function(cls, function: Any, file: str) -> "_Locator | None":
        source = Path(os.path.abspath(file))
        if not (source.is_relative_to(_PACKAGE) and source.is_file()):
            return None
        for folder in _folders(source):
            with suppress(OSError):
                locator = cls(function, source, folder)
                locator.ensure_cache_path()
                return locator
        return None

    def get_cache_path(self) -> str:
        return self._folder

    def get_source_stamp(self) -> str:
        return source_digest(self._py_file)

    def get_disambiguator(self) -> str:
        return str(self._line)


def _folders(source: Path) -> Iterator[str]:
    """Where a module's machine code may go, best first. Equal installations share a folder."""
    from numba.misc.appdirs import AppDirs

    name = f"dmpc-{source.stem}-{source_digest(source)[:16]}"
    if numba.config.CACHE_DIR:
        yield os.path.join(numba.config.CACHE_DIR, name)
    yield str(source.parent / "__pycache__")
    yield os.path.join(AppDirs(appname="numba", appauthor=False).user_cache_dir, name)
    yield os.path.join(_private_directory(), name)


@cache
def _private_directory() -> str:
    """A cache among the temporary files that no other user can have written to."""
    user = getattr(os, "getuid", lambda: "user")()
    path = Path(tempfile.gettempdir(), f"dmpc-kernels-{user}")
    with suppress(FileExistsError):
        path.mkdir(mode=0o700)
    found = path.lstat()
    private = stat.S_ISDIR(found.st_mode) and found.st_uid == user and found.st_mode & 0o077 == 0
    return str(path) if private else tempfile.mkdtemp(prefix="dmpc-kernels-")


class _Announcer(event.Listener):
    """Logs the first of this library's functions that is not found in the cache."""

    done = False

    def on_start(self, compiling: Any) -> None:
        module = str(getattr(compiling.data["dispatcher"].py_func, "__module__", ""))
        if not self.done and module.startswith("dmpc."):
            self.done = True
            logging.getLogger("dmpc").info(
                "Compiling the solver's kernels for this machine. This happens once."
            )

    def on_end(self, compiled: Any) -> None:
        pass


caching.CacheImpl._locator_classes.insert(0, _Locator)
event.register("numba:compile", _Announcer())
