"""The message layout, and what an agent does with bytes that are no proper message."""

import hashlib
import struct
import tracemalloc
import zlib

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import dmpc
from dmpc.agents import message as wire
from tests.agents.support import chain


@pytest.fixture
def ends():
    """The node of b in mid-step, and the next message of its neighbour a."""
    agents = dmpc.Agents(chain(), horizon=3, rounds=2)
    agents.step([1, 0, -1])
    agents.step([1, 0, -1])
    return agents._nodes["b"], agents._nodes["a"].messages()["b"]


def sealed(body):
    return bytes(body) + struct.pack("<I", zlib.crc32(body))


def altered(data, offset, code, value):
    body = bytearray(data[:-4])
    struct.pack_into(code, body, offset, value)
    return sealed(body)


def offer(node, data):
    if message := node.admit("a", data):
        node.hear("a", message)


def test_the_layout_is_the_documented_one():
    def identity(name):
        return int.from_bytes(hashlib.sha256(name).digest()[:8], "little")

    fields = (3, identity(b"a"), identity(b"b"), 7, 2, 2, 1, 99, 0.5, 0.25, 11)
    data = sealed(b"DMPC" + struct.pack("<HHQQQIIIQddQ7d", 1, *fields, *range(7)))
    message = wire.decode(data)
    assert message[:7] == (3, wire.digest("a"), wire.digest("b"), 7, 2, (2, 1, 99, 0.5, 0.25), 11)
    assert [a.tolist() for a in message[7:]] == [[[0], [1], [2]], [[3, 4]], [[5, 6]]]
    assert wire.encode(message) == data
    assert len(data) == wire.size(1, 2) == 80 + 8 * 7


@pytest.mark.parametrize(
    ("spoil", "reason"),
    [
        (lambda data: data[:-1], "wrong size"),
        (lambda data: sealed(data[:-4] + bytes(8)), "wrong size"),
        (lambda data: data + bytes(wire.MAX_BYTES), "wrong size"),
        (lambda data: altered(data, 40, "<I", 2**32 - 1), "wrong size"),
        (lambda data: altered(data, 4, "<H", 2), "unknown format"),
        (lambda data: data[:100] + bytes([data[100] ^ 1]) + data[101:], "corrupt"),
        (lambda data: altered(data, 24, "<Q", 2**64 - 1), "corrupt"),
        (lambda data: altered(data, 8, "<Q", wire.digest("c")), "wrong name"),
        (lambda data: altered(data, 16, "<Q", wire.digest("c")), "wrong name"),
        (lambda data: altered(data, 24, "<Q", 0), "out of date"),
        (lambda data: altered(data, 32, "<I", 2), "out of date"),
        (lambda data: altered(data, 140, "<d", np.nan), "not finite"),
        (lambda data: altered(data, 140, "<d", -np.inf), "not finite"),
        (lambda data: altered(data, 140, "<d", 1e200), "not finite"),
    ],
)
def test_a_bad_message_is_dropped_and_counted(ends, spoil, reason):
    node, data = ends
    before = node.consensus.centre.copy()
    offer(node, spoil(data))
    assert node.dropped == {reason: 1}
    assert_array_equal(node.consensus.centre, before)
    offer(node, data)
    assert node.dropped == {reason: 1}
    assert (node.consensus.centre != before).any()


def test_cut_and_altered_messages_are_all_dropped_in_bounded_memory(ends):
    node, data = ends
    rng = np.random.default_rng(0)
    cases = [data[:k] for k in range(len(data))] + [data[k:] for k in range(1, len(data))]
    for _ in range(2000):
        body = np.frombuffer(data, np.uint8).copy()
        places = rng.choice(len(body), rng.integers(1, 9), replace=False)
        body[places] ^= rng.integers(1, 256, len(places), np.uint8)
        cases += body.tobytes(), rng.bytes(rng.integers(400))
    tracemalloc.start()
    try:
        assert not any(node.admit("a", case) for case in cases)
        assert tracemalloc.get_traced_memory()[1] < 100_000
    finally:
        tracemalloc.stop()
    assert node.dropped.total() == len(cases)


def test_altered_messages_with_a_right_checksum_leave_an_input_within_its_limits():
    rng = np.random.default_rng(1)
    agents = dmpc.Agents(chain(), horizon=3, rounds=1)
    node, taken = agents._nodes["b"], 0
    for _ in range(150):
        assert np.abs(agents.step([1, 0, -1])).max() <= 1
        body = np.frombuffer(agents._nodes["a"].messages()["b"][:-4], np.uint8).copy()
        places = rng.choice(len(body), rng.integers(1, 4), replace=False)
        body[places] = rng.integers(0, 256, len(places), np.uint8)
        offer(node, sealed(body))
        taken += node.news
        node.solve()
    assert 30 < taken < 150
