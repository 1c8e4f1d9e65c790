"""The size check counts caps on the process and on its container."""

import subprocess
import sys

import pytest

from dmpc import _memory

CAPPED = """
import resource, runpy, sys, psutil
check_memory = runpy.run_path(sys.argv[1])["check_memory"]
kind, used = getattr(resource, sys.argv[2]), getattr(psutil.Process().memory_info(), sys.argv[3])
resource.setrlimit(kind, (used + 10**8, resource.getrlimit(kind)[1]))
check_memory("these", 8 * 10**7)
check_memory("those", 12 * 10**7)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces these limits")
@pytest.mark.parametrize(
    ("kind", "used", "flag"), [("RLIMIT_AS", "vms", "-v"), ("RLIMIT_DATA", "data", "-d")]
)
def test_a_cap_by_ulimit(kind, used, flag):
    command = [sys.executable, "-c", CAPPED, _memory.__file__, kind, used]
    message = subprocess.run(command, capture_output=True, text=True).stderr
    assert "those, which need about 120 MB of memory" in message
    assert f"is free under ulimit {flag}" in message


def version_2(folder, limit, used, cached=0):
    stat = f"anon 1\nactive_file {cached}\ninactive_file {cached}\n"
    files = {"memory.max": limit, "memory.current": used, "memory.stat": stat}
    return {f"{folder}/{name}": text for name, text in files.items()}


@pytest.mark.parametrize(
    ("membership", "files", "left"),
    [
        ("0::/", version_2(".", 500, 300, cached=50), [300]),
        ("0::/", version_2(".", "max", 300), []),
        ("0::/job/step", version_2("job/step", "max", 1) | version_2("job", 90, 20), [70]),
        (
            "5:cpu,cpuacct:/box/1\n4:memory:/box/1\n0::/",
            {
                "memory/memory.limit_in_bytes": 800,
                "memory/memory.usage_in_bytes": 700,
                "memory/memory.stat": "inactive_file 1\ntotal_inactive_file 30\n",
            },
            [130],
        ),
    ],
)
def test_a_cap_by_a_container(tmp_path, membership, files, left):
    for name, text in (files | {"cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}".rstrip() + "\n")
    assert list(_memory._cgroup_headrooms(tmp_path / "cgroup", tmp_path)) == left
