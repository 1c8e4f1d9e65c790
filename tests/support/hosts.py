"""Hosts of our own: network namespaces that are joined by a bridge and have no other route."""

import json
import os
import shutil
import subprocess
import uuid
from contextlib import contextmanager, suppress
from signal import SIGKILL

import pytest

from tests.support.ranks import MPIEXEC, start

SUBNET = "10.77.0"
# Takes the place of ssh: `enter [options] HOST COMMAND`.
ENTER = """#!/bin/sh
while [ "${{1#-}}" != "$1" ]; do shift; done
host=$1; shift
exec ip netns exec {prefix}-"${{host##*.}}" sh -c "$*"
"""


def ip(*words):
    done = subprocess.run(["ip", *words], capture_output=True, text=True, timeout=20, check=True)
    return done.stdout


class Hosts:
    """Host k runs rank k. The bridge and mpiexec are in one more namespace, the hub."""

    def __init__(self, count, folder):
        self._prefix, self._folder = f"dmpc-{uuid.uuid4().hex[:8]}", folder
        self.hub = f"{self._prefix}-hub"
        self.names = [f"{self._prefix}-{k + 1}" for k in range(count)]

    def build(self):
        ip("-n", self.hub, "link", "add", "eth0", "type", "bridge")
        for k, name in enumerate(self.names):
            cable = f"port{k}", "master", "eth0", "up", "type", "veth", "peer", "name", "eth0"
            ip("-n", self.hub, "link", "add", *cable, "netns", name)
        for number, name in [*enumerate(self.names, start=1), (254, self.hub)]:
            ip("-n", name, "address", "add", f"{SUBNET}.{number}/24", "dev", "eth0")
            for device in ("lo", "eth0"):
                ip("-n", name, "link", "set", device, "up")
        lines = (f"{SUBNET}.{k + 1}:1\n" for k in range(len(self.names)))
        (self._folder / "hosts").write_text("".join(lines))
        (self._folder / "enter").write_text(ENTER.format(prefix=self._prefix))
        (self._folder / "enter").chmod(0o755)

    def start(self, *command):
        """Start one rank a host. UCX would see that the hosts share a kernel, unless told."""
        launcher = "-launcher", "ssh", "-launcher-exec", self._folder / "enter"
        hosts = "-f", self._folder / "hosts", "-localhost", f"{SUBNET}.254"
        tcp = "-genv", "UCX_TLS", "tcp,self", "-genv", "FI_PROVIDER", "tcp"
        return start(["ip", "netns", "exec", self.hub, MPIEXEC, *launcher, *hosts, *tcp, *command])

    def sent(self, host):
        """The bytes that have left a host's network interface."""
        (link,) = json.loads(ip("-n", self.names[host], "-j", "-s", "link", "show", "eth0"))
        return link["stats64"]["tx"]["bytes"]

    def cut(self, host):
        """Take a host off the bridge. Its packets vanish, and nobody is told."""
        ip("-n", self.hub, "link", "set", f"port{host}", "nomaster")


@contextmanager
def hosts(count, folder):
    """The hosts, which are removed afterwards with all that still runs on them."""
    if shutil.which("ip") is None or os.geteuid():
        pytest.skip("network namespaces need root and the ip command")
    made, site = [], Hosts(count, folder)
    try:
        for name in (site.hub, *site.names):
            try:
                ip("netns", "add", name)
            except subprocess.CalledProcessError as error:
                pytest.skip(f"cannot make a network namespace: {error.stderr}")
            made.append(name)
        site.build()
        yield site
    finally:
        for name in made:
            with suppress(subprocess.SubprocessError):
                for process in ip("netns", "pids", name).split():
                    with suppress(ProcessLookupError):
                        os.kill(int(process), SIGKILL)
            subprocess.run(["ip", "netns", "delete", name], timeout=20, check=False)
