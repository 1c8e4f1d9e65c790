"""A kernel is compiled again after any change to what it is made of, and only then."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import grimp
import pytest

import dmpc
from dmpc._jit import cache

PACKAGE = Path(dmpc.__file__).parent
SOURCES = {
    "__init__": "",
    "_types": (PACKAGE / "_types.py").read_text("utf-8"),
    "constants": "FACTOR = 2\n",
    "unrelated": "",
    "helper": """
from dmpc._jit.kernel import helper
from dmpc.constants import FACTOR

@helper
def scale(x):
    return FACTOR * x
""",
    "kernel": """
from dmpc._jit.struct import Kernel, Struct
from dmpc.helper import scale

class Data(Struct):
    x: int

def scaled(data: Data) -> int:
    return scale(data.x)

class Solver(Data):
    scaled = Kernel(scaled)
""",
}
CALL = "from dmpc.kernel import Solver as S; print(S(x=7).scaled(), S.scaled.compiled.cache_hits)"


def test_an_edit_or_a_rename_two_imports_away_reaches_the_machine_code(tmp_path):
    package = tmp_path / "dmpc"
    shutil.copytree(PACKAGE / "_jit", package / "_jit", ignore=shutil.ignore_patterns("__py*"))
    for name, source in SOURCES.items():
        (package / f"{name}.py").write_text(source)
    settings = {k: v for k, v in os.environ.items() if not k.startswith("NUMBA_")}

    def result_and_hits():
        command = [sys.executable, "-B", "-c", CALL]
        return subprocess.check_output(command, cwd=tmp_path, env=settings, text=True).split()

    assert result_and_hits() == ["14", "0"]
    (package / "unrelated.py").write_text("FACTOR = 9\n")
    assert result_and_hits() == ["14", "1"]
    (package / "constants.py").write_text("FACTOR = 3\n")
    assert result_and_hits() == ["21", "0"]
    (package / "constants.py").unlink()
    (package / "renamed.py").write_text("FACTOR = 5\n")
    (package / "helper.py").write_text(SOURCES["helper"].replace("constants", "renamed"))
    assert result_and_hits() == ["35", "0"]


def source_of(module):
    stem = PACKAGE.parent.joinpath(*module.split("."))
    return stem / "__init__.py" if stem.is_dir() else stem.with_suffix(".py")


@pytest.fixture(scope="module")
def graph():
    return grimp.build_graph("dmpc", cache_dir=None)


def test_the_cache_finds_every_import_that_a_parser_finds(graph):
    assert graph.count_imports() > 100
    for module in graph.modules:
        imported = {source_of(name) for name in graph.find_modules_directly_imported_by(module)}
        assert imported <= cache._imports(source_of(module)), module
