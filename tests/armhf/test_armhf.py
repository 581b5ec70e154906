"""The armhf programs under qemu, with native ones."""

import base64
import json
import os

import pytest
from gateways import Gateway, make_trial
from hosts import BIN, PATIENCE, pair, run, same_key


def check_one_time_keys(a, b):
    for maker, taker in (a, b), (b, a):
        made = maker.new("--count", 20, "--label", "mail", "--bits", 512)
        assert len(set(made.values())) == 20
        assert taker.claim(maker.name, made, "--label", "mail") == list(made.values())


@pytest.mark.parametrize(
    ("role", "dials", "inputs", "arm_bin"),
    [
        ("leader", True, "seed", "cortex-a7"),
        ("leader", False, "vectors", "cortex-a9,neon=off"),
        ("follower", True, "vectors", "cortex-a7"),
        ("follower", False, "seed", "cortex-a9,neon=off"),
    ],
    indirect=["arm_bin"],
)
def test_an_armhf_host_shares_keys_with_a_native_one(host, arm_bin, role, dials, inputs):
    hosts = host("alice", bin=arm_bin), host("bob", bin=arm_bin)
    by_role = sorted(hosts, key=lambda each: base64.b64decode(each.public_key))
    arm, native = by_role if role == "leader" else reversed(by_role)
    native.bin = BIN
    # These two durations take more than 32 bits, even in milliseconds.
    lines = 'rotate = "60d"', 'keep = "60d"', f'machine = {{ inputs = "{inputs}" }}'
    order = (arm, native) if dials else (native, arm)
    first = pair(*order, *lines, psk=arm.out("genpsk"))
    assert "qemu-arm" in os.readlink(f"/proc/{arm.process.pid}/exe")
    assert arm.status()["role"] == role

    use = "--label", "backup", "--bits", 1024
    new_id = arm.out("rotate", "--timeout", PATIENCE)
    assert new_id != first["id"]
    assert arm.get(*use) == native.get("--id", new_id, *use) | {"peer": native.name}
    check_one_time_keys(arm, native)


def test_a_key_store_moves_to_armhf_and_back(arm_bin, paired):
    alice, bob = paired
    for bin in arm_bin, BIN:
        key, unclaimed = same_key(alice, bob), bob.new("--count", 3)
        alice.stop()
        alice.start(bin=bin)
        assert alice.get("--id", key["id"])["key"] == key["key"]
        assert alice.claim("bob", unclaimed) == list(unclaimed.values())
        alice.out("rotate", "--timeout", PATIENCE)


def test_the_library_gets_a_native_daemons_key(arm_bin, paired):
    alice, _ = paired
    key_id, key = run("get_key", bin=arm_bin, env={"TREEKEY_SOCKET": alice.socket}).stdout.split()
    expected = alice.get("--id", key_id, "--label", "example")["key"]
    assert bytes.fromhex(key) == base64.b64decode(expected)


def test_the_daemon_locks_as_much_memory_as_a_native_one(arm_bin, alice, bob):
    """Root may lock everything, and another user what the limit allows."""
    alice.start(bin=arm_bin)
    bob.start()
    assert ("limit on locked memory" in alice.log) == ("limit on locked memory" in bob.log)


def test_a_huge_file_is_refused_as_a_native_daemon_does(arm_bin, alice):
    os.truncate(alice.config, 5 << 30)
    arm, native = (run("treekeyd", "-c", alice.config, bin=bin, status=2) for bin in (arm_bin, BIN))
    assert arm.stderr == native.stderr


def test_a_gateway_shares_keys_with_a_native_one(arm_bin, paired, tmp_path):
    alice, bob = paired
    trial = make_trial(tmp_path / "trial", bin=arm_bin, alice="a", bob="b")
    with (
        Gateway(trial / "alice", alice.socket, bin=arm_bin) as arm,
        Gateway(trial / "bob", bob.socket) as native,
    ):
        for maker, master, taker, slave in (arm, "a", native, "b"), (native, "b", arm, "a"):
            made = maker.connect(master).enc_keys(slave, number=3)
            assert len(made) == 3 and taker.connect(slave).dec_keys(master, made) == made


def test_the_lab_repeats_a_native_simulation(arm_bin):
    line = f"simulate --runs 5 --seed {2**40} --json".split()
    arm, native = (json.loads(run("treekey-lab", *line, bin=bin).stdout) for bin in (arm_bin, BIN))
    assert arm == native


def test_the_lab_counts_more_memory_than_32_bits_hold(arm_bin):
    line = "attack --k 16 --n 4096 --machines 65536 --runs 1".split()
    assert "needs 4096 MiB" in run("treekey-lab", *line, bin=arm_bin, status=2).stderr
