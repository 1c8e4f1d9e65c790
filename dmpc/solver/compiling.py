"""Numba's disk cache, also for an installation that cannot be written to."""

import logging
import os
import stat
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import event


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


event.register("numba:compile", _Announcer())


def cached(compiler: Callable[..., Any], *signature: Any, **options: Any) -> Callable[..., Any]:
    """A decorator like `compiler(*signature, cache=True, **options)` that always finds a cache."""
    decorate = compiler(*signature, cache=True, **options)

    def with_cache(function: Callable[..., Any]) -> Any:
        try:
            return decorate(function)
        except RuntimeError:  # neither the installation nor the home directory can be written
            before, numba.config.CACHE_DIR = numba.config.CACHE_DIR, _private_directory()
            try:
                return decorate(function)
            finally:
                numba.config.CACHE_DIR = before

    return with_cache


def compiled(function: Callable[..., Any]) -> Any:
    """A function of arrays and numbers, compiled at its first call."""
    return cached(numba.njit, no_cfunc_wrapper=True, error_model="numpy")(function)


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
