"""Encrypted and authenticated sockets between agents: ZeroMQ PUSH and PULL under CURVE."""

import math
import re
import threading
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from time import perf_counter
from typing import Any

from dmpc.agents.keys import pyzmq, read_key
from dmpc.agents.message import MAX_BYTES

_QUEUE = 8  # messages a connection, each way; a neighbour in step is at most three ahead
_BUFFER = 2**17  # bytes that the kernel may hold for a connection, each way
_CURVE_OVERHEAD = 64  # bytes, rounded up, that encryption adds to a message
_RETRY_MS = 50  # between attempts to reach a neighbour that is not up
_REDIAL = 2.0  # seconds between fresh connections; a handshake on a slow link must fit in
_LINGER_MS = 200  # for the last messages to leave when the agent closes
_ADDRESS = re.compile(r"tcp://(?P<host>\[[0-9a-fA-F:.]+\]|[\w.-]+):(?P<port>[0-9]{1,5})", re.ASCII)


class Transport:
    """One bound socket that admits the neighbours' keys alone, and a connection to each of them.

    Nothing blocks: a message that cannot leave waits until a newer one replaces it.
    """

    def __init__(self, name: str, addresses: Mapping[str, str], keys: Path) -> None:
        self._zmq = zmq = pyzmq()
        self._name, self._keys = name, keys
        self.address = _address(addresses, name)
        self._secret = read_key(keys, name, "secret")
        self._peers: dict[str, tuple[str, bytes]] = {}  # name → address and public key
        self._allowed: dict[str, str] = {}  # public key → name
        self._outlets: dict[str, Any] = {}
        self._dialled: dict[str, float] = {}
        self.unsent: dict[str, bytes] = {}
        self.dropped: Counter[str] = Counter({"unknown key": 0})

        self._context = zmq.Context()
        requests = self._context.socket(zmq.REP)
        requests.bind("inproc://zeromq.zap.01")
        self._inlet = inlet = self._socket(zmq.PULL, self.address)
        inlet.curve_server, inlet.zap_domain, inlet.linger = True, b"dmpc", 0
        failed = zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
        failures = inlet.get_monitor_socket(failed)
        threading.Thread(target=self._authenticate, args=(requests, failures), daemon=True).start()

    def open(self, peers: Mapping[str, tuple[str, bytes]]) -> None:
        """Admit these neighbours, and bind the agent's address."""
        self.connect(peers)
        try:
            self._inlet.bind(self.address)
        except self._zmq.ZMQError as error:
            raise OSError(
                error.errno,
                f"agent {self._name!r} cannot bind {self.address}: "
                f"{self._zmq.strerror(error.errno)}",
            ) from None

    def look_up(
        self, neighbours: Iterable[str], addresses: Mapping[str, str]
    ) -> dict[str, tuple[str, bytes]]:
        """The address and the public key of each neighbour, checked."""
        peers = {n: (_address(addresses, n), read_key(self._keys, n, "public")) for n in neighbours}
        own = self.address, self._zmq.curve_public(self._secret)
        for k, what in enumerate(("address", "key")):
            owners: dict[object, str] = {}
            for name, peer in {self._name: own, **peers}.items():
                if owners.setdefault(peer[k], name) != name:
                    raise ValueError(
                        f"agents {owners[peer[k]]!r} and {name!r} have the same {what}"
                    )
        return peers

    def connect(self, peers: Mapping[str, tuple[str, bytes]]) -> None:
        """Talk to these neighbours and no others. Connections that are as before stay."""
        self._allowed = {key.decode(): name for name, (_, key) in peers.items()}
        for name, peer in self._peers.items():
            if peers.get(name) != peer:
                self._outlets.pop(name).close(0)
                self.unsent.pop(name, None)
        self._peers = dict(peers)
        for name in peers.keys() - self._outlets.keys():
            self._dial(name)

    def redial(self, name: str) -> None:
        """Connect afresh. ZeroMQ does not after a refused key, nor sees a peer lose power."""
        if perf_counter() - self._dialled[name] > _REDIAL:
            self._outlets[name].close(0)
            self._dial(name)

    def send(self, messages: Mapping[str, bytes]) -> None:
        self.unsent.update(messages)
        self._flush()

    def receive(self, until: float) -> Iterator[tuple[str, bytes]]:
        """The senders and bytes of what has arrived, after waiting for some until that time."""
        zmq, poller = self._zmq, self._zmq.Poller()
        poller.register(self._inlet, zmq.POLLIN)
        for name in self.unsent:
            poller.register(self._outlets[name], zmq.POLLOUT)
        poller.poll(max(0, math.ceil(1000 * (until - perf_counter()))))
        self._flush()
        while True:
            try:
                frame = self._inlet.recv(zmq.NOBLOCK, copy=False)
            except zmq.Again:
                return
            sender = self._allowed.get(frame.get("User-Id"))
            if sender is None:  # a neighbour that has left the network, but is still connected
                self.dropped["unknown key"] += 1
            yield sender or "", frame.bytes

    def close(self) -> None:
        for socket in (self._inlet, *self._outlets.values()):
            socket.close()
        self._context.term()  # this ends the thread, which closes its own sockets

    def _flush(self) -> None:
        for name, data in list(self.unsent.items()):
            try:
                self._outlets[name].send(data, self._zmq.NOBLOCK)
            except self._zmq.Again:
                continue
            del self.unsent[name]

    def _socket(self, kind: int, address: str) -> Any:
        socket = self._context.socket(kind)
        socket.sndhwm = socket.rcvhwm = _QUEUE
        socket.sndbuf = socket.rcvbuf = _BUFFER
        socket.maxmsgsize = MAX_BYTES + _CURVE_OVERHEAD
        socket.ipv6, socket.tcp_keepalive = "[" in address, 1
        socket.curve_secretkey = self._secret
        return socket

    def _dial(self, name: str) -> None:
        address, key = self._peers[name]
        self._outlets[name] = outlet = self._socket(self._zmq.PUSH, address)
        outlet.curve_publickey, outlet.curve_serverkey = self._zmq.curve_public(self._secret), key
        outlet.immediate = True  # queue nothing for a neighbour that is not connected
        outlet.reconnect_ivl, outlet.linger = _RETRY_MS, _LINGER_MS
        outlet.connect(address)
        self._dialled[name] = perf_counter()

    def _authenticate(self, requests: Any, failures: Any) -> None:
        """Answer ZeroMQ's authentication requests (ZAP, RFC 27), and count failed handshakes.

        pyzmq's own authenticator is not told of a peer that has the wrong key for this agent.
        """
        from zmq.utils import z85

        poller = self._zmq.Poller()
        for socket in (requests, failures):
            poller.register(socket, self._zmq.POLLIN)
        try:
            while True:
                for socket, _ in poller.poll():
                    frames = socket.recv_multipart()
                    if socket is failures:
                        self.dropped["unknown key"] += 1
                        continue
                    key = z85.encode(frames[6]) if frames[5] == b"CURVE" else b""
                    code = b"200" if key.decode() in self._allowed else b"400"
                    requests.send_multipart([*frames[:2], code, b"", key, b""])
        except self._zmq.ContextTerminated:
            pass
        finally:
            requests.close(0)
            failures.close(0)


def _address(addresses: Mapping[str, str], name: str) -> str:
    if not isinstance(addresses, Mapping):
        raise TypeError(f"addresses must be a dict from agent to address, got {addresses!r:.80}")
    if name not in addresses:
        raise ValueError(f"addresses has no entry for agent {name!r}")
    address = addresses[name]
    match = _ADDRESS.fullmatch(address) if isinstance(address, str) else None
    if not match or not 0 < int(match["port"]) < 2**16:
        raise ValueError(
            f"addresses[{name!r}] must have the form 'tcp://HOST:PORT', with one host and one "
            f"port from 1 to 65535; got {address!r:.80}"
        )
    return address
