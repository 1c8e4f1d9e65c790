"""The first compilation, and where its result is kept."""

import os
import shutil
import sys
from pathlib import Path

import pytest

from dmpc._jit import cache as compiling
from tests.support.ranks import ROOT, finish, launch, needs_mpi, start

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX owners and modes")


@needs_mpi
def test_two_ranks_compile_at_once_from_a_read_only_install_and_say_so(tmp_path):
    install, temporary, home = (tmp_path / name for name in ("install", "temporary", "home"))
    for package in ("dmpc", "plants", "scenarios"):
        shutil.copytree(
            ROOT / package, install / package, ignore=shutil.ignore_patterns("__pycache__")
        )
    # Root ignores permissions, but nobody can make a folder where a file stands.
    for package in list(install.rglob("__init__.py")):
        (package.parent / "__pycache__").touch()
    home.touch()
    temporary.mkdir()
    installed = sorted(install.rglob("*"))
    settings = {k: v for k, v in os.environ.items() if not k.startswith(("NUMBA_", "XDG_"))}
    settings |= {"HOME": str(home), "TMPDIR": str(temporary), "PYTHONPATH": str(install)}
    where = {"cwd": tmp_path, "env": settings | {"OPENBLAS_NUM_THREADS": "1"}}
    command = [sys.executable, "-m", "scenarios.cli", "run", "mass-chain", "--steps", "3"]

    cold = launch(2, *command, **where)
    assert cold.returncode == 0, cold.stderr
    assert cold.stderr.count("Compiling") == cold.stdout.count("3 solved") == 1
    assert sorted(install.rglob("*")) == installed
    (cache,) = temporary.glob("dmpc-kernels-*")
    assert cache.stat().st_mode & 0o077 == 0 and any(cache.rglob("*.nbc"))

    warm = finish(start(command, **where))
    assert "3 solved" in warm.stdout and "Compiling" not in warm.stderr


@pytest.mark.parametrize("make", [Path.touch, Path.mkdir])
def test_a_cache_that_is_no_private_folder_is_passed_over(make, tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    taken = tmp_path / f"dmpc-kernels-{os.getuid()}"
    make(taken)
    taken.chmod(0o700 if taken.is_file() else 0o777)
    chosen = Path(compiling._private_directory.__wrapped__())
    assert chosen != taken and chosen.is_dir()
