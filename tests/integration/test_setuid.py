"""A setuid program takes neither its daemon nor its commands from its caller's environment."""

import subprocess
import sys

import pytest
from hosts import BIN, PATIENCE, ROOT, environment, need_root
from namespaces import unshare

IN_PYTHON = f"""
import sys
sys.path.insert(0, "{ROOT / "client/python"}")
import treekey
try:
    treekey.Client().get("bob")
except treekey.UnknownPeerError:
    sys.exit(5)
"""
ASKING_FOR_BOB = {
    "command": [BIN / "treekey", "get", "bob"],
    "library": [BIN / "get_key", "bob"],
    "python": [sys.executable, "-B", "-c", IN_PYTHON],
}


def run_copy(service, command, setuid, **variables):
    """Runs a copy of the program with root's rights, where `service` has the default socket."""
    need_root()
    program, *arguments = command
    setup = f"""
        mount -t tmpfs tmpfs /run
        if [ -d /etc/treekey ]; then mount -t tmpfs tmpfs /etc/treekey; fi
        ln -s {service.socket.parent} /run/treekey
        install -m {4755 if setuid else 755} {program} /run/program"""
    caller = ["setpriv", "--reuid=nobody"] if setuid else []
    return subprocess.run(
        [*unshare("--mount", then=setup), *caller, "/run/program", *arguments],
        env=environment(**variables),
        capture_output=True,
        text=True,
        timeout=PATIENCE,
    )


@pytest.mark.unsanitized
@pytest.mark.parametrize("program", ASKING_FOR_BOB)
@pytest.mark.parametrize("variable", ["TREEKEY_SOCKET", "TREEKEY_CONFIG"])
def test_a_setuid_program_cannot_be_pointed_at_another_daemon(paired, program, variable):
    alice, bob = paired  # only alice's daemon has a peer named bob
    elsewhere = {variable: bob.socket if variable == "TREEKEY_SOCKET" else bob.config}
    for setuid, status in (False, 5), (True, 0):
        result = run_copy(alice, ASKING_FOR_BOB[program], setuid, **elsewhere)
        assert result.returncode == status, result.stderr


@pytest.mark.unsanitized
def test_a_setuid_command_ignores_home(paired):
    alice, _ = paired
    command = [BIN / "treekey", "--socket", "~/run/control.sock", "get", "bob"]
    assert run_copy(alice, command, False, HOME=alice.folder).returncode == 0
    assert run_copy(alice, command, True, HOME=alice.folder).returncode == 3


@pytest.mark.unsanitized
def test_a_setuid_command_runs_no_program_from_its_callers_path(paired, tmp_path):
    alice, _ = paired
    planted = tmp_path / "planted"
    planted.write_text("#!/bin/sh\ntouch $0.ran\n")
    planted.chmod(0o755)
    command = [BIN / "treekey", "watch", "bob", "--", "sh", "-c", "planted; kill $PPID"]
    for setuid in True, False:
        run_copy(alice, command, setuid, PATH=f"{tmp_path}:/usr/bin:/bin")
        assert planted.with_suffix(".ran").exists() != setuid
