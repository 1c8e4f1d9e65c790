"""Partitions, with METIS and without."""

import numpy as np
import pytest

from dmpc.comm import partition as module


@pytest.fixture(params=["metis", "bisection"])
def partition(request, monkeypatch):
    if request.param == "metis":
        pytest.importorskip("pymetis")
    monkeypatch.setattr(module, "HAS_METIS", request.param == "metis")
    return module.partition


def shuffled_grid(rows, columns):
    nodes = np.random.default_rng(0).permutation(rows * columns).reshape(rows, columns)
    first = np.r_[nodes[:-1].ravel(), nodes[:, :-1].ravel()]
    return first, np.r_[nodes[1:].ravel(), nodes[:, 1:].ravel()]


@pytest.mark.parametrize(
    ("shape", "parts", "most_cut"), [((1, 300), 3, 2), ((30, 30), 2, 60), ((30, 30), 6, 200)]
)
def test_parts_are_even_and_borders_short(partition, shape, parts, most_cut):
    first, second = shuffled_grid(*shape)
    labels = partition(first, second, np.ones(np.prod(shape), np.int64), parts)
    assert np.ptp(np.bincount(labels)) <= 2
    assert (labels[first] != labels[second]).sum() <= most_cut


@pytest.mark.parametrize("seed", range(10))
def test_no_part_is_empty_on_any_graph(partition, seed):
    rng = np.random.default_rng(seed)
    nodes, parts = rng.integers(8, 30), int(rng.integers(2, 8))
    first, second = rng.integers(nodes, size=(2, 4 * seed))
    assert set(partition(first, second, rng.integers(4, size=nodes) ** 5, parts)) == {*range(parts)}
