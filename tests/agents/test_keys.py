"""The key files, and `dmpc keys`."""

import json
import os

import pytest

from dmpc.agents.keys import read_key, write_keys
from scenarios.cli import main

zmq = pytest.importorskip("zmq")
posix = pytest.mark.skipif(os.name != "posix", reason="file modes are POSIX's")


def test_the_command_writes_pairs_in_the_documented_format(tmp_path, capsys):
    assert main(["keys", str(tmp_path / "new"), "a", "b"]) == 0
    public, secret = (
        json.loads((tmp_path / "new" / f).read_text()) for f in ("a.key", "a.key_secret")
    )
    head = {"format": "dmpc agent key", "version": 1, "agent": "a"}
    assert public == head | {"public": zmq.curve_public(secret["secret"].encode()).decode()}
    assert secret.keys() == {*head, "secret"}
    assert read_key(tmp_path / "new", "b", "public") != public["public"].encode()
    assert secret["secret"] not in capsys.readouterr().out


@posix
def test_a_secret_key_is_for_its_owner_alone(tmp_path):
    before = os.umask(0)
    try:
        write_keys(tmp_path, ["a"])
    finally:
        os.umask(before)
    assert (tmp_path / "a.key_secret").stat().st_mode & 0o777 == 0o600
    (tmp_path / "a.key_secret").chmod(0o644)
    with pytest.warns(UserWarning, match="other users"):
        read_key(tmp_path, "a", "secret")


def test_no_key_is_overwritten_and_a_refusal_writes_nothing(tmp_path, capsys):
    before = {path: path.read_bytes() for path in write_keys(tmp_path, ["a"])}
    assert main(["keys", str(tmp_path), "b", "a"]) == 1
    assert "never overwritten" in capsys.readouterr().err
    for names, text in ((["c", "c"], "twice"), (["c", ""], "name"), (["c", "d" * 300], "name")):
        with pytest.raises(ValueError, match=text):
            write_keys(tmp_path, names)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_any_name_stays_inside_the_folder(tmp_path):
    names = ["../up", "hall 1/é", ".."]
    assert {path.parent for path in write_keys(tmp_path / "keys", names)} == {tmp_path / "keys"}
    assert len({read_key(tmp_path / "keys", name, "public") for name in names}) == 3


@pytest.mark.parametrize(
    ("change", "text"),
    [
        ({"version": 2}, "has version 2"),
        ({"format": "other"}, "not a key file"),
        ({"agent": "b"}, "is the key of 'b'"),
        ({"public": "short"}, "holds no public key"),
        ({"public": "~" * 40}, "holds no public key"),
        ({"public": "#" * 40}, "holds no public key"),
    ],
)
def test_a_faulty_file_is_named(tmp_path, change, text):
    write_keys(tmp_path, ["a"])
    path = tmp_path / "a.key"
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(ValueError, match=f"a.key .*{text}"):
        read_key(tmp_path, "a", "public")
