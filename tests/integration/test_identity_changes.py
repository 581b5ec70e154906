"""treekey identity, with next, switch and cancel, and a peer's next_public_key."""

import json
import shutil
import uuid

import pytest
from changes import (
    HIGH,
    LOW,
    MIDDLE,
    RESTORED,
    WIPED,
    HandedOut,
    announce,
    back_up,
    change_identity,
    link,
    pair_anew,
    read_only,
    restore,
    switch,
    wait_for_error,
    wait_until_known,
    wait_until_linked,
    write_identity,
)
from hosts import eventually, pair, run, same_key
from messages import Control
from users import as_user

ADOPT = "treekey peer set alice --adopt"

either_dials = pytest.mark.parametrize("dialling", [True, False], ids=["dialling", "listening"])


def report(public_key, next_public_key=None, waiting_for=()):
    return {
        "public_key": public_key,
        "next_public_key": next_public_key,
        "waiting_for": list(waiting_for),
    }


@pytest.fixture
def keys(alice, bob):
    """Links alice and bob, with alice dialling."""
    return link(alice, bob)


def test_each_step_of_a_change_shows_on_both_hosts(alice, bob, keys):
    old = alice.public_key
    assert alice.identity() == report(old)
    new = alice.out("identity", "next")
    assert alice.next_identity_file.stat().st_mode & 0o777 == 0o600
    assert alice.out("identity", "next") == new != old == alice.out("pubkey")
    bob.wait_for(public_key=old, next_public_key=new, config_outdated=False, change_error=None)
    alice.wait_for(lacks_next_identity=False)
    assert alice.identity() == alice.identity("next") == report(old, new)
    assert report(old, new).items() <= json.loads(alice.out("status", "--json")).items()
    assert old in alice.out("identity") and new in alice.out("identity")
    assert new in alice.out("status") and new in bob.out("status")
    assert bob.listed("alice")["next_public_key"] == new
    assert new in alice.log and new in bob.log
    keys.add()

    private_key, logs = alice.next_identity_file.read_text(), {alice: alice.log, bob: bob.log}
    assert alice.identity("switch") == report(new)
    assert alice.identity_file.read_text() == private_key and not alice.next_identity_file.exists()
    assert alice.identity_file.stat().st_mode & 0o777 == 0o600 and alice.out("pubkey") == new
    in_use = {"public_key": new, "next_public_key": None, "config_outdated": True}
    bob.wait_for(**in_use)
    assert in_use.items() <= bob.listed("alice").items()
    assert ADOPT in bob.out("status") and old in bob.peer_file("alice").read_text()
    for host, earlier in logs.items():
        assert new in host.log[len(earlier) :] and private_key.split("\n")[1] not in host.log
    keys.check_on_a_new_link()


@either_dials
@pytest.mark.parametrize("old, new", [(LOW, HIGH), (HIGH, LOW)], ids=["leader", "follower"])
def test_a_new_identity_can_swap_the_roles(alice, bob, dialling, old, new):
    alice.public_key = write_identity(alice.identity_file, old)
    bob.public_key = write_identity(bob.identity_file, MIDDLE)
    keys = link(*((alice, bob) if dialling else (bob, alice)), "pool = 4")
    roles = alice.status()["role"], bob.status()["role"]
    watcher = bob.spawn("watch", "--json")
    first = json.loads(watcher.stdout.readline())
    write_identity(alice.next_identity_file, new)
    alice.cli("reload")
    wait_until_known(alice)
    switch(alice)
    keys.add()
    bob.wait_for(public_key=alice.public_key, role=roles[0])
    alice.wait_for(role=roles[1])
    assert json.loads(watcher.stdout.readline())["key"] not in (None, first["key"])
    keys.check_on_a_new_link()


def test_both_hosts_change_their_identities_at_once(alice, bob, keys):
    for step in "next", "switch":
        commands = {host: host.spawn("identity", step) for host in (alice, bob)}
        keys.add()
        printed = {host: command.stdout.read().strip() for host, command in commands.items()}
        assert [command.wait() for command in commands.values()] == [0, 0]
        for host in alice, bob:
            wait_until_known(host)
    alice.wait_for(public_key=printed[bob], next_public_key=None)
    bob.wait_for(public_key=printed[alice], next_public_key=None)
    keys.check_on_a_new_link()


def test_both_hosts_can_switch_while_neither_runs(alice, bob, keys):
    next_keys = {host: announce(host) for host in (alice, bob)}
    for host in alice, bob:
        host.stop()
    for host, next_key in next_keys.items():
        assert host.identity() == report(host.public_key, next_key)
        assert host.out("identity", "switch") == next_key
        assert host.identity() == report(next_key)
    bob.start()
    alice.start()
    keys.check_on_a_new_link()
    assert bob.status()["public_key"] == next_keys[alice]


def test_a_next_identity_that_is_made_with_no_daemon_is_announced_at_the_start(alice, bob, keys):
    alice.stop()
    new = alice.out("identity", "next")
    assert alice.identity() == report(alice.public_key, new, ["bob"])
    assert "bob" in alice.cli("identity", "switch", status=1).stderr
    assert alice.identity("cancel") == report(alice.public_key)
    new = alice.out("identity", "next")
    alice.start()
    bob.wait_for(next_public_key=new)
    keys.check()


@pytest.mark.parametrize("ending", ["stop", "kill", "power_off"])
@pytest.mark.parametrize("name", ["alice", "bob"])
def test_a_change_outlives_a_restart_after_each_step(alice, bob, name, ending):
    restarted, other = (alice, bob) if name == "alice" else (bob, alice)
    keys = link(restarted, other)

    def restart():
        getattr(restarted, ending)()
        if ending == "power_off":
            keys.forget(restarted)
        wait_until_linked(restarted.start(), other)
        keys.add()

    new = alice.out("identity", "next")
    restart()
    wait_until_known(alice)
    restart()
    wait_until_known(alice)
    switch(alice)
    restart()
    bob.wait_for(public_key=new, next_public_key=None)
    restart()
    keys.check_on_a_new_link()


def test_a_peer_that_knows_the_next_key_may_be_off_during_the_switch(alice, bob):
    keys = link(bob, alice)
    new = announce(alice)
    for host in bob, alice:
        host.kill()
    assert alice.start().identity() == report(alice.public_key, new)
    switch(alice)
    bob.start().wait_for(public_key=new)
    keys.check_on_a_new_link()


def test_a_switch_names_the_peers_that_it_waits_for(alice, bob, keys, host):
    carol, dave = host("carol"), host("dave")
    for absent in carol, dave:
        alice.add_peer(absent, dial=False)
        absent.add_peer(alice)
    new = alice.out("identity", "next")
    alice.wait_for("bob", lacks_next_identity=False)
    assert alice.status("carol")["lacks_next_identity"] and "carol" in alice.out("identity")
    refusal = alice.cli("identity", "switch", status=1)
    assert "carol" in refusal.stderr and "dave" in refusal.stderr and "bob" not in refusal.stderr
    assert refusal.stdout == ""
    assert alice.identity() == report(alice.public_key, new, ["carol", "dave"])

    carol.start()
    alice.cli("peer", "remove", "dave")
    wait_until_known(alice)
    switch(alice)
    carol.wait_for(public_key=new)
    keys.check_on_a_new_link()


def test_steps_in_the_wrong_order_change_nothing(alice, bob, keys):
    for flags in [], ["--force"]:
        assert "identity next" in alice.cli("identity", "switch", *flags, status=1).stderr
    assert alice.identity("cancel") == report(alice.public_key)
    announce(alice)
    alice.cli("identity", "cancel")
    alice.cli("identity", "switch", status=1)
    assert alice.identity() == report(alice.public_key)
    change_identity(alice, bob)
    alice.cli("identity", "switch", status=1)
    assert alice.identity("cancel") == report(alice.public_key)
    change_identity(alice, bob)
    keys.check_on_a_new_link()


def test_a_broken_configuration_stops_a_switch(alice, keys):
    new = announce(alice)
    alice.peer_file("carol").write_text("colour = 1\n")
    assert "carol.toml" in alice.cli("identity", "switch", "--force", status=2).stderr
    alice.peer_file("carol").unlink()
    alice.cli("reload")
    assert alice.identity() == report(alice.public_key, new)
    keys.check_on_a_new_link()


@pytest.mark.parametrize("connected", [True, False], ids=["connected", "off"])
def test_a_peer_forgets_a_cancelled_identity(alice, bob, connected):
    keys = link(bob, alice)
    cancelled = announce(alice)
    if not connected:
        bob.stop()
    assert alice.identity("cancel") == report(alice.public_key)
    assert not alice.next_identity_file.exists()
    if not connected:
        assert bob.listed("alice")["next_public_key"] == cancelled
        bob.start()
    bob.wait_for(state="up", public_key=alice.public_key, next_public_key=None)
    assert not bob.state_file("alice").exists()
    keys.check_on_a_new_link()


def test_a_peer_that_knows_only_a_cancelled_identity_is_waited_for(alice, bob):
    keys = link(bob, alice)
    announce(alice)
    bob.stop()
    alice.cli("identity", "cancel")
    second = alice.out("identity", "next")
    assert alice.identity() == report(alice.public_key, second, ["bob"])
    bob.start().wait_for(next_public_key=second)
    keys.check()


def test_a_peer_that_has_forgotten_a_cancelled_identity_is_waited_for_if_it_returns(
    alice, bob, keys
):
    new, private_key = announce(alice), alice.next_identity_file.read_text()
    alice.cli("identity", "cancel")
    bob.wait_for(next_public_key=None)
    bob.stop()
    alice.stop()
    alice.next_identity_file.touch(0o600)
    alice.next_identity_file.write_text(private_key)
    assert alice.start().identity() == report(alice.public_key, new, ["bob"])


@either_dials
@pytest.mark.parametrize("option", ["--next-public-key", "--public-key"])
def test_a_forced_switch_cuts_off_a_waiting_peer_until_it_is_given_the_key(
    alice, bob, dialling, option
):
    keys = link(*((alice, bob) if dialling else (bob, alice)))
    bob.stop()
    new = alice.out("identity", "next")
    assert alice.out("identity", "switch", "--force") == new
    assert alice.identity() == report(new)
    bob.start()
    wait_for_error(*((alice, bob) if dialling else (bob, alice)), "identity")
    said = bob.cli("peer", "set", "alice", option, new).stderr
    assert ("wipes" in said) == (option == "--public-key")
    same_key(alice, bob)
    if option == "--public-key":
        keys.check_wiped(bob)
        keys.forget(bob)
    keys.check_on_a_new_link()


def test_a_peer_that_declares_another_key_refuses_and_a_forced_switch_closes_its_link(
    alice, bob, keys, tmp_path
):
    declared = write_identity(tmp_path / "other.key")
    bob.cli("peer", "set", "alice", "--next-public-key", declared)
    alice.out("identity", "next")
    error = eventually(lambda: alice.status()["change_error"], "the refusal")
    assert error in alice.out("status") and alice.identity()["waiting_for"] == ["bob"]
    assert bob.status()["next_public_key"] == declared
    keys.check_on_a_new_link()
    switch(alice, "--force")
    assert alice.status()["state"] != "up"
    bob.cli("peer", "set", "alice", "--next-public-key", alice.public_key)
    keys.check_on_a_new_link()


def test_a_next_identity_that_the_peer_has_for_another_host_is_refused(alice, bob, keys, host):
    carol = host("carol")
    bob.add_peer(carol, dial=False)
    shutil.copy(carol.identity_file, alice.next_identity_file)
    alice.cli("reload")
    eventually(lambda: alice.status()["change_error"], "the refusal")
    assert alice.identity()["waiting_for"] == ["bob"]
    assert bob.status("alice")["next_public_key"] is None and not list(bob.state_dir.iterdir())
    alice.cli("identity", "cancel")
    alice.wait_for(change_error=None)
    keys.check_on_a_new_link()


def test_next_identity_names_another_file(alice, bob):
    alice.configure('next_identity = "future.key"')
    keys = link(alice, bob)
    announce(alice)
    assert (alice.folder / "future.key").exists() and not alice.next_identity_file.exists()
    switch(alice)
    assert not (alice.folder / "future.key").exists()
    bob.wait_for(public_key=alice.public_key)
    keys.check()


@pytest.mark.parametrize("running", [True, False], ids=["reload", "start"])
def test_the_next_identity_in_place_of_the_identity_is_the_switch(alice, bob, keys, host, running):
    alice.add_peer(host("absent"), dial=False)
    new = alice.out("identity", "next")
    alice.wait_for("bob", lacks_next_identity=False)
    if not running:
        alice.stop()
    shutil.copy(alice.next_identity_file, alice.identity_file)
    alice.cli("reload") if running else alice.start()
    assert alice.identity() == report(new)
    bob.wait_for(public_key=new)
    keys.check_on_a_new_link()


def test_an_identity_that_was_never_the_next_takes_a_restart_and_wipes_the_keys(alice, keys):
    next_key = announce(alice)
    write_identity(alice.identity_file)
    assert "restart" in alice.cli("reload", status=2).stderr.lower()
    assert alice.identity() == report(alice.public_key, next_key)
    alice.stop()
    keys.check_wiped(alice.start())


@pytest.mark.parametrize("keeper", ["secrets_dir", "systemd"])
def test_a_managed_identity_is_switched_by_a_start(alice, bob, tmp_path, keeper):
    folder = tmp_path / "managed"
    folder.mkdir()
    identity = alice.identity_file.rename(folder / "identity.key")
    variables = {"CREDENTIALS_DIRECTORY": folder} if keeper == "systemd" else {}
    if keeper == "secrets_dir":
        settings = alice.config.read_text().replace('"identity.key"', f'"{identity}"')
        alice.config.write_text(f'{settings}secrets_dir = "{folder}"\n')
    else:
        write_identity(alice.next_identity_file)  # the credential of this name is preferred
    new = write_identity(folder / "identity.key.next")
    for file in folder.iterdir():
        file.chmod(0o440)
    keys = link(alice, bob, env=variables)
    bob.wait_for(next_public_key=new)
    wait_until_known(alice)

    before = {file: file.read_bytes() for file in folder.iterdir()}
    refusal = alice.cli("identity", "switch", "--force", status=1).stderr
    assert {"systemd": "credential"}.get(keeper, keeper) in refusal
    assert {file: file.read_bytes() for file in folder.iterdir()} == before
    assert alice.identity() == report(alice.public_key, new)

    alice.stop()
    alice.next_identity_file.unlink(missing_ok=True)
    (folder / "identity.key.next").replace(identity)
    assert alice.start(env=variables).identity() == report(new)
    bob.wait_for(public_key=new)
    keys.check_on_a_new_link()


@pytest.mark.parametrize("fault", ["garbled", "open"])
def test_a_bad_next_identity_is_named_and_changes_nothing(alice, keys, fault):
    write_identity(alice.next_identity_file)
    if fault == "garbled":
        alice.next_identity_file.write_text("not a key\n")
    else:
        alice.next_identity_file.chmod(0o644)
    assert "identity.key.next" in run("treekeyd", "--check", "-c", alice.config, status=2).stderr
    for command in ["reload"], ["identity", "switch", "--force"]:
        assert "identity.key.next" in alice.cli(*command, status=2).stderr
    assert alice.identity("cancel") == report(alice.public_key)
    keys.check()


@pytest.mark.parametrize("writable", [True, False], ids=["writable", "read-only"])
def test_a_declared_key_needs_no_state_folder(alice, bob, writable):
    prefix = [] if writable else read_only(bob)
    keys = link(bob, alice, prefix=prefix)
    new = write_identity(alice.next_identity_file)
    bob.cli("peer", "set", "alice", "--next-public-key", new)
    assert bob.status()["next_public_key"] == bob.listed("alice")["next_public_key"] == new
    alice.cli("reload")
    wait_until_known(alice)
    switch(alice)
    bob.wait_for(public_key=new)
    keys.add()
    bob.kill()
    bob.start(prefix=prefix)
    keys.check_on_a_new_link()
    assert bob.state_file("alice").exists() == writable

    assert "wipes" not in bob.cli("peer", "set", "alice", "--public-key", new).stderr
    assert "next_public_key" not in bob.peer_file("alice").read_text()
    bob.wait_for(public_key=new, next_public_key=None, config_outdated=False)
    keys.check_on_a_new_link()


def test_a_declared_key_is_taken_out_by_the_configuration_alone(alice, bob, keys):
    before, new = bob.peer_file("alice").read_text(), announce(alice)
    bob.cli("peer", "set", "alice", "--next-public-key", new)
    alice.cli("identity", "cancel")
    keys.check_on_a_new_link()
    assert bob.status()["next_public_key"] == new
    bob.cli("peer", "set", "alice", "--no-next")
    assert bob.peer_file("alice").read_text() == before
    bob.wait_for(next_public_key=None)
    keys.check_on_a_new_link()


def test_a_key_that_another_host_has_cannot_be_declared(alice, bob, host):
    carol = host("carol")
    for other in bob, carol:
        alice.add_peer(other)
    before = alice.peer_file("bob").read_text()
    for key in alice.public_key, alice.out("identity", "next"), carol.public_key, "no key":
        alice.cli("peer", "set", "bob", "--next-public-key", key, status=2)
    assert alice.peer_file("bob").read_text() == before


@pytest.mark.parametrize("running", [True, False], ids=["running", "stopped"])
@pytest.mark.parametrize("source", ["learnt", "declared"])
def test_putting_the_next_key_in_place_wipes_nothing(alice, bob, source, running):
    keys = link(bob, alice)
    entry, new = bob.peer_file("alice").read_text(), write_identity(alice.next_identity_file)
    if source == "declared":
        bob.cli("peer", "set", "alice", "--next-public-key", new)
    alice.cli("reload")
    wait_until_known(alice)
    if not running:
        bob.stop()
    bob.peer_file("alice").write_text(entry.replace(alice.public_key, new))
    bob.cli("reload") if running else bob.start()
    switch(alice)
    bob.wait_for(public_key=new, next_public_key=None, config_outdated=False)
    keys.check_on_a_new_link()


@pytest.mark.parametrize("running", [True, False], ids=["running", "stopped"])
def test_adopt_writes_in_the_key_in_use(alice, bob, running):
    keys = link(bob, alice)
    entry, old = bob.peer_file("alice").read_text(), alice.public_key
    bob.cli("peer", "set", "alice", "--next-public-key", alice.out("identity", "next"))
    change_identity(alice, bob)
    assert "wipes" not in bob.cli("peer", "set", "alice", "--public-key", old).stderr
    assert bob.status()["public_key"] == alice.public_key
    if not running:
        bob.stop()
    assert "wipes" not in bob.cli(*ADOPT.split()[1:]).stderr
    assert bob.peer_file("alice").read_text() == entry.replace(old, alice.public_key)
    assert bob.listed("alice")["config_outdated"] is False
    if not running:
        bob.start()
    assert ADOPT not in bob.out("status") and not bob.state_file("alice").exists()
    keys.check_on_a_new_link()


@pytest.mark.parametrize("running", [True, False], ids=["running", "stopped"])
def test_a_configured_key_that_is_new_revokes_the_learnt_ones(alice, bob, keys, tmp_path, running):
    change_identity(alice, bob)
    announce(alice)
    stranger = write_identity(tmp_path / "stranger.key")
    if not running:
        bob.stop()
    assert "wipes" in bob.cli("peer", "set", "alice", "--public-key", stranger).stderr
    if not running:
        bob.start()
    status = bob.status()
    assert (status["public_key"], status["next_public_key"]) == (stranger, None)
    keys.check_wiped(bob)
    wait_for_error(alice, bob, "identity")
    assert bob.status()["key_id"] is None


def test_only_a_wiped_key_is_said_to_be_wiped(alice, bob, keys):
    (claimed,), (wiped,) = bob.new(), bob.new()
    alice.claim("bob", [claimed])
    alice.cli("peer", "set", "bob", "--psk-file", "-", input=alice.out("genpsk"))
    alice.cli("reload")
    assert WIPED in alice.cli("claim", "bob", wiped, status=5).stderr
    assert WIPED not in alice.cli("claim", "bob", claimed, status=5).stderr
    alice.stop()
    assert WIPED not in alice.start().cli("claim", "bob", wiped, status=5).stderr


def test_wiped_keys_are_forgotten_when_all_would_have_expired(alice, bob):
    pair(alice, bob, 'rotate = "2s"', 'keep = "2s"')
    ids = [uuid.UUID(key_id).bytes for key_id in bob.new()]
    alice.cli("peer", "set", "bob", "--psk-file", "-", input=alice.out("genpsk"))
    with Control(alice) as client:

        def forgotten():
            failure = client.call(claim={"ids": ids, "token": bytes(range(16))}).failure
            assert failure.code == failure.CODE_UNKNOWN_KEY
            return WIPED not in failure.message

        eventually(forgotten, "the key's end")


@either_dials
@pytest.mark.parametrize("changed", ["its own", "the peer's"])
def test_a_host_from_a_backup_older_than_a_switch_is_told_the_remedy(alice, bob, dialling, changed):
    dialler, listener = (alice, bob) if dialling else (bob, alice)
    link(dialler, listener)
    backup = back_up(alice)
    change_identity(*((alice, bob) if changed == "its own" else (bob, alice)))
    restore(alice, backup)
    error = wait_for_error(dialler, listener, RESTORED)
    assert "remove" in error and "both hosts" in error
    eventually(lambda: RESTORED in alice.log, "the cause in the restored host's log")
    assert RESTORED in alice.out("status") and alice.status()["key_id"] is None
    assert pair_anew(dialler, listener, psk=None)


def test_a_backup_that_has_the_next_identity_needs_only_a_forced_switch(alice, bob, keys):
    alice.stop()
    alice.out("identity", "next")
    backup = back_up(alice)
    change_identity(alice.start(), bob)
    restore(alice, backup)
    keys.forget(alice)
    wait_for_error(alice, bob, RESTORED)
    switch(alice, "--force")
    keys.check_on_a_new_link()


def test_whoever_has_status_may_read_the_identity_and_sees_only_its_peers(guarded, host):
    alice, _ = guarded
    nobody = as_user("nobody")
    for name in "carol", "dave":
        alice.add_peer(host(name), dial=False)
    new = alice.out("identity", "next")
    alice.grant('users = ["nobody"]\nallow = ["status"]\npeers = ["carol"]')
    assert alice.identity(**nobody) == report(alice.public_key, new, ["carol"])
    for step in ["switch", "--force"], ["cancel"]:
        assert alice.cli("identity", *step, status=None, **nobody).returncode in (1, 3)
    alice.grant('users = ["nobody"]\nallow = ["get"]')
    assert "access is denied" in alice.cli("identity", status=3, **nobody).stderr
    assert alice.identity()["next_public_key"] == new


def test_the_files_that_root_writes_belong_to_the_daemons_user(guarded):
    alice, bob = guarded
    keys, owner = HandedOut(alice, bob), alice.identity_file.owner()
    announce(alice)
    assert alice.next_identity_file.owner() == owner != "root"
    switch(alice)
    assert alice.identity_file.owner() == owner
    bob.wait_for(public_key=alice.public_key)
    keys.check_on_a_new_link()
