"""The controller on several ranks. The checks are in the programs under tests/mpi."""

import re
import sys

import pytest

from tests.support.ranks import ROOT, launch, needs_mpi, run_module

pytestmark = needs_mpi


@pytest.mark.parametrize(
    ("ranks", "seeds"), [(1, (0, 4)), (2, (4, 24)), (3, (24, 30)), (4, (30, 34))]
)
def test_ranks_agree_with_one_process(ranks, seeds):
    assert (
        run_module(ranks, "tests.mpi.agreement", *map(str, seeds)).stdout.count("agreed") == ranks
    )


def test_schedules_meters_and_dead_time_agree_with_one_process():
    assert run_module(2, "tests.mpi.scheduled", "0", "10").stdout.count("agreed") == 2


def test_misuse_and_time_limits_end_alike_on_all_ranks():
    assert run_module(3, "tests.mpi.misuse").stdout.count("survived") == 3


def test_messages_go_only_to_neighbours_and_plans_count_them():
    assert run_module(4, "tests.mpi.messages").stdout.count("counted") == 4


def test_a_rank_that_leaves_a_solve_cannot_rejoin_it():
    done = launch(2, sys.executable, "-m", "mpi4py", "-m", "tests.mpi.interrupted")
    assert done.stdout.count("refused") == 2, done.stderr
    assert done.returncode != 0


def test_the_manuals_programs_print_what_it_shows(tmp_path):
    page = (ROOT / "docs" / "distributed.md").read_text(encoding="utf-8")
    examples = re.findall(
        r"```python no-run\n(.*?)```.*?\$ mpiexec -n (\d) (.*?)\n(.*?)```", page, re.S
    )
    assert len(examples) == 2
    for program, ranks, command, shown in examples:
        arguments = command.split()[1:]
        (tmp_path / arguments[-1]).write_text(program, encoding="utf-8")
        done = launch(ranks, sys.executable, *arguments, cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        assert all(line in done.stdout for line in shown.splitlines()), done.stdout
