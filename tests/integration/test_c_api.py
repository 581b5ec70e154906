"""Gives c_api_test.cpp and overlap_test.cpp two daemons."""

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
    command = [BIN.parent / "tests/c_api_test", "--gtest_filter=C.*"]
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


def test_overlapping_calls_never_mix_their_replies(paired):
    alice, bob = paired
    result = subprocess.run(
        [BIN.parent / "tests/c_api_test", "--gtest_filter=Overlap.*"],
        capture_output=True,
        text=True,
        timeout=5 * PATIENCE,
        env=environment(TREEKEY_CONFIG=alice.config, BOB_SOCKET=bob.socket),
    )
    assert result.returncode == 0 and "[       OK ]" in result.stdout, result.stdout + result.stderr
