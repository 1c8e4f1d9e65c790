"""The agents' CURVE key files (see docs/agent-formats.md)."""

import json
import os
import struct
import warnings
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType
from urllib.parse import quote

VERSION = 1
_FORMAT = "dmpc agent key"
_SUFFIX = {"public": ".key", "secret": ".key_secret"}
_LONGEST_STEM = 240  # file systems allow 255 bytes in a name
_MAX_BYTES = 4096
_KEY_LENGTH = 40  # 32 bytes in Z85


def pyzmq() -> ModuleType:
    """The `zmq` module, or an error that says how to get it."""
    try:
        import zmq
    except ImportError:
        raise ImportError("an Agent and its keys need pyzmq: pip install 'dmpc[agents]'") from None
    if not zmq.has("curve"):
        raise ImportError("this pyzmq was built without CURVE; install its wheel from PyPI")
    return zmq


def write_keys(folder: str | os.PathLike[str], names: Sequence[str]) -> list[Path]:
    """Write a key pair for each name, and return the paths. No file is ever overwritten."""
    zmq, folder = pyzmq(), Path(folder)
    paths = {(name, kind): _path(folder, name, kind) for name in names for kind in _SUFFIX}
    if len(paths) < 2 * len(names):
        raise ValueError(f"the name {max(names, key=list(names).count)!r} is given twice")
    for (name, _), path in paths.items():
        if os.path.lexists(path):
            raise ValueError(
                f"{path} exists, and keys are never overwritten; leave {name!r} out, or delete "
                "its two files first"
            )
    folder.mkdir(parents=True, exist_ok=True)
    written: list[Path] = []
    try:
        for name in names:
            public, secret = zmq.curve_keypair()
            for kind, key, mode in (("secret", secret, 0o600), ("public", public, 0o644)):
                path = paths[name, kind]
                descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)
                written.append(path)
                fields = {"format": _FORMAT, "version": VERSION, "agent": name, kind: key.decode()}
                with open(descriptor, "w", encoding="ascii") as file:
                    print(json.dumps(fields, indent=2), file=file)
    except BaseException:
        for path in written:
            path.unlink(missing_ok=True)
        raise
    return written


def read_key(folder: Path, name: str, kind: str) -> bytes:
    """An agent's "public" or "secret" key, in Z85."""
    path = _path(folder, name, kind)
    if not path.is_file():
        raise ValueError(
            f"keys: there is no {kind} key of agent {name!r} at {path}; "
            "`dmpc keys FOLDER NAME...` writes key pairs"
        )
    with path.open("rb") as file:
        text = file.read(_MAX_BYTES)
    try:
        fields = json.loads(text)
    except (ValueError, RecursionError):
        fields = None
    if not isinstance(fields, dict) or fields.get("format") != _FORMAT:
        raise ValueError(f"keys: {path} is not a key file that `dmpc keys` wrote")
    if fields.get("version") != VERSION:
        raise ValueError(
            f"keys: {path} has version {fields.get('version')!r}, and this dmpc reads {VERSION}"
        )
    if fields.get("agent") != name:
        raise ValueError(f"keys: {path} is the key of {fields.get('agent')!r}, not of {name!r}")
    key = fields.get(kind)
    if not isinstance(key, str) or not _is_key(key):
        raise ValueError(f"keys: {path} holds no {kind} key of {_KEY_LENGTH} Z85 characters")
    if kind == "secret" and os.name == "posix" and path.stat().st_mode & 0o077:
        warnings.warn(
            f"other users have access to the secret key {path}; chmod 600 it", stacklevel=4
        )
    return key.encode()


def _is_key(key: str) -> bool:
    from zmq.utils import z85

    try:
        return len(key) == _KEY_LENGTH and bool(z85.decode(key.encode("ascii")))
    except (KeyError, ValueError, struct.error):
        return False


def _path(folder: Path, name: str, kind: str) -> Path:
    """Names are percent-encoded, so that none leads out of the folder."""
    stem = quote(name, safe="", errors="surrogatepass")
    if not 0 < len(stem) <= _LONGEST_STEM:
        raise ValueError(
            f"an agent's name must fill 1 to {_LONGEST_STEM} characters of a file's name, "
            f"got {name!r:.80}"
        )
    return folder / (stem + _SUFFIX[kind])
