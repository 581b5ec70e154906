"""Gives c_api_test.cpp two daemons."""

import subprocess

from hosts import BIN, PATIENCE, environment, eventually


def test_the_c_functions(paired):
    alice, bob = paired
    variables = environment(
        TREEKEY_CONFIG=alice.config,
        BOB_SOCKET=bob.socket,
        ALICE_PUBLIC_KEY=alice.public_key,
        JSON_FIELDS=" ".join(alice.status()),
    )
    command = [BIN.parent / "tests/c_api_test"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=variables) as program:
        printed = ""
        for line in program.stdout:
            printed += line
            if line == "let the key expire\n":
                old = alice.get()["id"]
                bob.configure('rotate = "1s"')
                bob.cli("reload")
                eventually(lambda old=old: alice.get()["id"] != old, "a short-lived key")
                bob.stop()
        assert program.wait(PATIENCE) == 0 and "PASSED" in printed, printed
