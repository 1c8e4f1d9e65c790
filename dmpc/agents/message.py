"""The one message that agents exchange, and its binary layout (see docs/agent-formats.md)."""

import hashlib
import math
import struct
import zlib
from enum import IntFlag
from typing import NamedTuple

import numpy as np

from dmpc._types import Array

VERSION = 1
MAX_BYTES = 2**20
_MAGIC = b"DMPC"
_HEADER = struct.Struct("<4sHHQQQIIIQddQ")
_CHECKSUM = struct.Struct("<I")
_LAST_STEP = 2**63  # an agent that adopts a step must be able to count on from it
_LARGEST = 1e100  # a larger number counts as not finite, because a solver squares it


class Flag(IntFlag):
    """What a message says besides its numbers."""

    HEARD = 1  # the sender has heard the receiver in this step
    CLOSING = 2  # the sender has ended this step
    CHILD = 4  # the receiver is the sender's parent in the spanning tree
    READY = 8  # the sender and all below it in the tree have converged
    SOLVED = 16  # all connected agents have converged
    ACQUAINTED = 32  # the sender has heard the receiver at some time, so its copies mean something


class Fingerprint(NamedTuple):
    """What two neighbours must have in common."""

    horizon: int
    signals: int
    structure: int  # a hash of the names, shapes and signs in their couplings and rows
    signature: float  # a weighted sum of the logarithms of the numbers in them
    period: float


class Message(NamedTuple):
    """The sender's plan for the signals that it has in common with the receiver."""

    flags: int
    sender: int
    receiver: int
    step: int
    round: int
    fingerprint: Fingerprint
    root: int
    scales: Array  # (3, signals): range, curvature and the penalty's gain
    values: Array  # (signals, horizon)
    multipliers: Array  # (signals, horizon)


class Malformed(Exception):
    """The bytes are no usable message. The argument is the reason under which they are counted."""


def digest(text: str) -> int:
    """A number of 64 bits that stands for a text, such as an agent's name."""
    hashed = hashlib.sha256(text.encode("utf-8", "surrogatepass"))
    return int.from_bytes(hashed.digest()[:8], "little")


def size(signals: int, horizon: int) -> int:
    """The bytes of a message."""
    return _HEADER.size + 8 * signals * (3 + 2 * horizon) + _CHECKSUM.size


def encode(message: Message) -> bytes:
    header = _HEADER.pack(_MAGIC, VERSION, *message[:5], *message.fingerprint, message.root)
    arrays = (array.astype("<f8", copy=False).tobytes() for array in message[-3:])
    body = b"".join((header, *arrays))
    return body + _CHECKSUM.pack(zlib.crc32(body))


def decode(data: bytes) -> Message:
    """The message, as a view of `data`. Anything else raises `Malformed`."""
    if not size(0, 0) <= len(data) <= MAX_BYTES:
        raise Malformed("wrong size")
    magic, version, flags, sender, receiver, step, round_, *rest, root = _HEADER.unpack_from(data)
    fingerprint = Fingerprint(*rest)
    signals, horizon = fingerprint.signals, fingerprint.horizon
    if (magic, version) != (_MAGIC, VERSION):
        raise Malformed("unknown format")
    if not (signals and horizon) or len(data) != size(signals, horizon):
        raise Malformed("wrong size")
    end = len(data) - _CHECKSUM.size
    if _CHECKSUM.unpack_from(data, end)[0] != zlib.crc32(memoryview(data)[:end]):
        raise Malformed("corrupt")
    numbers = np.frombuffer(data, "<f8", signals * (3 + 2 * horizon), _HEADER.size)
    finite = math.isfinite(fingerprint.signature) and math.isfinite(fingerprint.period)
    if not (finite and np.abs(numbers).max() <= _LARGEST):
        raise Malformed("not finite")
    scales = numbers[: 3 * signals].reshape(3, signals)
    if step >= _LAST_STEP or scales.min() < 0:
        raise Malformed("corrupt")
    values, multipliers = numbers[3 * signals :].reshape(2, signals, horizon)
    return Message(
        flags, sender, receiver, step, round_, fingerprint, root, scales, values, multipliers
    )
