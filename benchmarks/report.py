"""Markdown tables, fresh processes, and lines about the machine."""

import multiprocessing
import os
import platform
from contextlib import contextmanager
from pathlib import Path

import psutil


def table(header, rows):
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def figure(value):
    """Three significant digits, without an exponent."""
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def machine():
    name = platform.processor()
    if (info := Path("/proc/cpuinfo")).exists():
        lines = [line for line in info.read_text().splitlines() if line.startswith("model name")]
        name = lines[0].partition(":")[2].strip() if lines else name
    return f"{name}, {os.cpu_count()} cores, Python {platform.python_version()}"


@contextmanager
def stolen_time():
    """Say how much of the cores' working time a virtual machine's host kept for others."""
    before = psutil.cpu_times()
    yield
    after = psutil.cpu_times()
    spent = [getattr(after, k, 0) - getattr(before, k, 0) for k in ("steal", "user", "system")]
    print(f"\nThe host took {spent[0] / sum(spent):.0%} of the working time.", flush=True)


def resident():
    """This process's memory in MB."""
    return psutil.Process().memory_info().rss / 1e6


def apart(function, *arguments, timeout=None):
    """The result of a call in a new process, so that memory and caches start clean."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply_async(function, arguments).get(timeout)
