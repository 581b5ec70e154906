"""Invitations that are refused, expire, race or lose their state, and disks that fail them."""

import contextlib
import glob
import json
import os
import pwd
import shutil

import pytest
import tokens
from changes import (
    HandedOut,
    StateDisk,
    back_up,
    change_identity,
    holds,
    link,
    new_link,
    renew_psk,
    restore,
    state_disk,
    switch,
    wait_for_error,
    wait_until_linked,
)
from hosts import PATIENCE, eventually, run
from invitations import (
    REFUSED,
    Temporary,
    check_joined,
    enrol,
    files_of,
    invite,
    join,
    peers_listed,
    suggesting,
    traces_of,
)
from relay import Relay
from users import OWNER, GuardedHost, as_user


def test_a_used_token_is_refused_and_leaves_nothing_behind(running, host):
    alice, bob = running
    token = enrol(alice, bob)
    keys, carol = HandedOut(alice, bob), host("carol").start()
    files = files_of(alice) | files_of(carol)
    assert REFUSED in join(carol, token, "alice", status=1).stderr
    assert files_of(alice) | files_of(carol) == files and carol.peer_names() == []
    keys.check_on_a_new_link()


def test_only_the_inviters_clock_decides_the_expiry(running):
    alice, bob = running
    token = invite(alice, "bob", "--expires", "1s")
    error = alice.wait_for(state="failed")["last_error"]
    assert "expired" in error and "treekey invite bob" in error
    alice.cli("identity", "next")
    assert alice.identity()["waiting_for"] == []
    prolonged = tokens.altered(token, expires=tokens.decode(token).expires + 3600)
    for each in token, prolonged:
        assert REFUSED in join(bob, each, "alice", status=1).stderr
    alice.power_off()
    assert alice.start().status()["state"] == "failed"

    token = invite(alice, "bob")
    join(bob, tokens.altered(token, expires=1), "alice")
    check_joined(alice, bob, token)


class OneCall(Relay):
    """Until `opened` is set, it carries the joining link and hangs up on every later call."""

    opened = False

    async def _connect(self, reader, writer):
        if self.connections and not self.opened:
            return writer.close()
        await super()._connect(reader, writer)


@pytest.mark.unsanitized
def test_a_bound_invitation_makes_no_key_admits_no_other_host_and_does_not_expire(running, host):
    alice, bob = running
    with contextlib.closing(OneCall(alice.port)) as path:
        invite(alice, "unused")
        token = invite(alice, "bob", address=path.address)
        join(bob, token, "alice", timeout=0.1, status=4)
        eventually(lambda: bob.status()["psk_id"], "the binding")
        assert bob.public_key in alice.log and "has joined" not in alice.log
        assert "no key with alice yet" in join(bob, token, timeout=0.1, status=4).stderr
        carol = host("carol").start()
        assert REFUSED in join(carol, token, "alice", "--address", alice.address, status=1).stderr
        assert carol.public_key in alice.log
        for one, other in (alice, bob), (bob, alice):
            status = one.status(other.name)
            assert (status["joining"], status["key_id"], status["agreements"]) == (True, None, 0)
            one.power_off()

        (library,) = glob.glob("/usr/lib/*/faketime/libfaketimeMT.so.1")
        alice.start(env={"LD_PRELOAD": library, "FAKETIME": "+2h", "DONT_FAKE_MONOTONIC": 1})
        alice.wait_for("unused", state="failed")
        assert alice.status("bob").items() >= {"state": "invited", "public_key": ""}.items()
        path.opened = True
        check_joined(alice, bob.start(), token)


def test_an_inviter_that_cannot_be_reached_is_named_and_tried_again(host, bob):
    alice = host("alice")
    other_address = f"[::1]:{alice.port}"
    token = invite(alice, "bob", "--address", other_address)
    said = join(bob.start(), token, "alice", timeout=1, status=4).stderr
    assert alice.address in said and other_address in said and "keeps trying" in said
    assert bob.status().items() >= {"joining": True, "join_refused": False}.items()
    assert "refused" in wait_for_error(bob, alice, "cannot connect").lower()
    check_joined(alice.start(), bob, token)


def test_the_same_token_takes_a_better_address_while_the_join_is_unfinished(running):
    alice, bob = running
    token = invite(alice, "bob", address=f"[::1]:{alice.port}")
    join(bob, token, "alice", timeout=0.1, status=4)
    join(bob, token, "alice", "--address", alice.address, "--pool", 2)
    check_joined(alice, bob, token)
    assert bob.listed("alice")["pool"] == 2


def test_another_daemon_at_the_address_is_no_refusal(alice, bob, host):
    carol = host("carol").start()
    token = invite(alice, "bob", address=carol.address)
    assert REFUSED not in join(bob.start(), token, "alice", timeout=0.1, status=4).stderr
    wait_for_error(bob, alice, f"{carol.address} is not the host that made the token")
    assert not bob.status()["join_refused"]


def test_a_refusal_that_comes_after_the_command_shows_in_status_and_is_not_final(alice, bob):
    token = invite(alice, "bob")
    join(bob, token, "alice")
    backup = back_up(alice)
    alice.cli("peer", "remove", "bob")
    alice.start()
    status = bob.start().wait_for(state="failed", joining=True, join_refused=True)
    assert REFUSED in status["last_error"] and REFUSED in bob.log
    restore(alice, backup)
    check_joined(alice, bob, token)


@pytest.mark.parametrize("origin", ["the main file", "an invitation"])
def test_a_refusal_restores_the_old_entry_and_what_it_had_learnt(alice, bob, psk, origin):
    if origin == "the main file":
        link(bob, alice, "pool = 2 # for mail", psk=psk)
        bob.configure(bob.peer_file("alice").read_text())
        bob.peer_file("alice").unlink()
    else:
        enrol(alice.start(), bob.start())
    change_identity(alice, bob)
    psk_in_use = renew_psk(alice, bob)
    token, files = invite(alice, "withdrawn"), files_of(bob)
    alice.cli("peer", "remove", "withdrawn")
    modes = {file: file.stat().st_mode for file in files}
    assert REFUSED in join(bob, token, "alice", "--replace", "--pool", 7, status=1).stderr
    assert files_of(bob) == files and {file: file.stat().st_mode for file in files} == modes
    new_link(bob, alice)
    assert bob.status().items() >= {"public_key": alice.public_key, "psk_id": psk_in_use}.items()


@pytest.mark.parametrize("daemon", ["running", "stopped"])
def test_a_replacement_that_does_not_finish_says_that_the_old_credentials_are_gone(
    alice, bob, psk, daemon
):
    bob.add_peer(alice, psk=psk)
    if daemon == "running":
        bob.start()
    status = 4 if daemon == "running" else 0
    said = join(bob, invite(alice, "bob"), "alice", "--replace", timeout=0.1, status=status).stderr
    assert "the old credentials of alice are gone" in said and not holds(traces_of(bob), psk)


def test_a_replaced_psk_goes_even_if_the_entry_is_edited_while_the_join_waits(alice, bob, psk):
    bob.add_peer(alice, psk=psk)
    token = invite(alice, "bob")
    command = (
        "join",
        "alice",
        "--replace",
        "--timeout",
        PATIENCE,
        "--token-file",
        bob.folder / "token",
    )
    (bob.folder / "token").write_text(token)
    joining = bob.start().spawn(*command)
    bob.wait_for(joining=True)
    bob.cli("peer", "set", "alice", "--pool", 2)
    alice.start()
    assert joining.wait(PATIENCE) == 0 and not holds(traces_of(bob), psk)


def test_two_hosts_that_invite_each_other_need_replace_to_change_sides(alice, bob):
    token = invite(alice, "bob")
    invite(bob, "alice")
    assert "--replace" in join(bob, token, "alice", status=2).stderr
    join(bob, token, "alice", "--replace")
    files = files_of(bob)
    assert "--replace" in bob.cli("invite", "alice", "--address", bob.address, status=2).stderr
    assert files_of(bob) == files
    check_joined(alice.start(), bob.start(), token)


def test_a_key_that_only_a_token_names_does_not_displace_a_configured_peer(alice, bob):
    join(bob, invite(alice, "other"), "a-claim")
    alice.cli("peer", "remove", "other")
    alice.add_peer(bob)
    bob.peer_file("alice").write_text(f'[peers.alice]\npublic_key = "{alice.public_key}"\n')
    wait_until_linked(bob.start(), alice.start())
    assert bob.status("a-claim")["state"] == "failed"


def test_an_inviter_refuses_a_host_that_is_its_peer_already(running, host):
    alice, bob = running
    alice.add_peer(bob, dial=False)
    token, files = invite(alice, "carol"), files_of(bob)
    said = join(bob, token, "alice", status=1).stderr
    assert "as a peer under another name" in said and REFUSED not in said and files_of(bob) == files
    carol = host("carol").start()
    join(carol, token, "alice")
    check_joined(alice, carol, token)


def test_of_two_hosts_that_race_with_one_token_exactly_one_wins(running, host, tmp_path):
    alice, bob = running
    racers = bob, host("carol").start()
    (tmp_path / "token").write_text(invite(alice, "winner"))
    command = "join", "alice", "--token-file", tmp_path / "token", "--timeout", PATIENCE
    joins = {racer: racer.spawn(*command) for racer in racers}
    winner, loser = sorted(racers, key=lambda racer: joins[racer].wait(PATIENCE))
    assert (joins[winner].returncode, joins[loser].returncode) == (0, 1)
    assert REFUSED in joins[loser].stderr.read()
    assert loser.peer_names() == [] and not list(loser.state_dir.iterdir())
    assert alice.wait_for(state="up")["public_key"] == winner.public_key


def test_invitations_made_at_once_on_a_new_host_share_one_identity(host):
    alice, names = host("alice", init=False), [f"host{number}" for number in range(6)]
    invites = [alice.spawn("invite", name, "--address", "a.example") for name in names]
    outputs = [each.communicate(timeout=PATIENCE) for each in invites]
    assert [each.returncode for each in invites] == [0] * len(names), outputs
    made = [printed.strip() for printed, _ in outputs]
    assert len({tokens.decode(token).public_key for token in made}) == 1
    listed = json.loads(alice.out("peer", "list", "--json"))["peers"]
    assert [peer["invitation"] for peer in listed] == [Temporary(token).id for token in made]


def test_of_invitations_made_at_once_for_one_name_the_last_works(running):
    alice, bob = running
    invites = [alice.spawn("invite", "bob", "--address", alice.address) for _ in range(4)]
    made = [each.communicate(timeout=PATIENCE)[0].strip() for each in invites]
    (last,) = (token for token in made if Temporary(token).id in alice.peer_file("bob").read_text())
    join(bob, last, "alice")
    check_joined(alice, bob, last)


def test_a_refused_command_writes_nothing(alice, bob, host):
    carol = host("carol")
    own, from_alice, from_carol = invite(bob, "dave"), invite(alice, "bob"), invite(carol, "bob")
    bob.add_peer(alice)
    files = files_of(bob)
    for token, arguments, cause in [
        (own, ["self"], "own"),
        (from_alice, ["other"], "alice"),
        (from_alice, ["other", "--replace"], "alice"),
        (suggesting("other", from_alice), [], "alice"),
        (from_carol, ["alice"], "--replace"),
        (suggesting("alice", from_carol), [], "alice"),
        (suggesting("alice", from_carol), ["--replace"], "NAME"),
        (suggesting("dave", from_carol), [], "dave"),
        (from_carol, ["../carol"], "cannot name a peer"),
        (from_carol, ["carol", "--address", 'a"\npool = 1'], "not an address"),
        (from_carol, ["carol", "--pool", 10_001], "0 to 10000"),
        (from_carol, ["carol", "--psk-file", "-"], "--psk-file"),
    ]:
        assert cause in join(bob, token, *arguments, status=2).stderr, arguments
    for arguments, cause in [
        ([], "NAME"),
        (["../carol"], "cannot name a peer"),
        (["carol", "--expires", "0s"], "at least 1s"),
        (["carol", "--expires", "366d"], "365d"),
        (["carol", "--expires", "never"], "never"),
        (["carol", "--address", 'a"\npool = 1'], "not an address"),
        (["carol", "--pool", 10_001], "0 to 10000"),
        (["carol", "--psk-file", "-"], "--psk-file"),
    ]:
        result = bob.cli("invite", *arguments, "--address", bob.address, status=2)
        assert cause in result.stderr and result.stdout == "", arguments
    assert files_of(bob) == files


def test_credentials_cannot_change_while_the_join_is_unfinished(alice, bob, host, psk):
    token = invite(alice, "bob")
    join(bob, token, "alice")
    spare_key = host("spare").public_key
    for one, other in (alice, bob), (bob, alice):
        files = files_of(one)
        for change in (
            ["--adopt"],
            ["--psk-file", "-"],
            ["--next-psk-file", "-"],
            ["--next-public-key", spare_key],
        ):
            said = one.cli("peer", "set", other.name, *change, input=psk, status=1).stderr
            assert "nothing was changed" in said
        one.start()
        assert "not finished" in one.cli("peer", "renew-psk", other.name, status=2).stderr
        one.stop()
        assert files_of(one) == files
        one.cli("peer", "set", other.name, "--pool", 2)
    check_joined(alice.start(), bob.start(), token)


def test_an_entry_has_an_invitation_or_a_public_key(alice, bob):
    invite(alice, "bob")
    file = alice.peer_file("bob")
    entry = file.read_text()
    for text in entry + f'public_key = "{bob.public_key}"\n', '[peers.bob]\ninvitation = "abc"\n':
        file.write_text(text)
        said = run("treekeyd", "--check", "-c", alice.config, status=2).stderr
        assert "invitation" in said and "bob.toml" in said


def test_a_switch_of_identity_waits_for_an_open_invitation_or_voids_it(running):
    alice, bob = running
    token = invite(alice, "bob")
    alice.cli("identity", "next")
    assert alice.identity()["waiting_for"] == ["bob"]
    assert "bob" in alice.cli("identity", "switch", status=1).stderr
    switch(alice, "--force")
    assert "treekey invite bob" in alice.wait_for(state="failed")["last_error"]
    alice.cli("identity", "next")
    assert alice.identity()["waiting_for"] == []
    # The joiner cannot tell the new identity from a stranger's, so this is no refusal.
    join(bob, token, "alice", timeout=0.1, status=4)
    wait_for_error(bob, alice, "get a new token")
    enrol(alice, bob)


def test_next_identities_from_before_the_join_are_announced_after_it(running):
    alice, bob = running
    coming = {host: host.out("identity", "next") for host in running}
    enrol(alice, bob)
    for one, other in (alice, bob), (bob, alice):
        one.wait_for(next_public_key=coming[other], lacks_next_identity=False)


def lose(file):
    shutil.rmtree(file.parent)


def damage(file):
    file.write_bytes(file.read_bytes()[:-20])


@pytest.mark.parametrize("mishap", [lose, damage])
def test_an_inviter_without_its_state_never_takes_the_token_again(running, host, mishap):
    alice, bob = running
    token = enrol(alice, bob)
    alice.stop()
    mishap(alice.state_file("bob"))
    status = alice.start().status()
    assert status["state"] == "failed" and "--replace" in status["last_error"]
    assert REFUSED in join(host("carol").start(), token, "alice", status=1).stderr
    assert "--replace" in alice.cli("invite", "bob", "--address", alice.address, status=2).stderr
    assert alice.cli("peer", "set", "bob", "--adopt", status=None).returncode in (1, 2)
    enrol(alice, bob, "--replace")


@pytest.mark.parametrize("mishap", [lose, damage])
def test_a_joiner_without_its_state_needs_a_new_token(running, mishap):
    alice, bob = running
    token = enrol(alice, bob)
    keys = HandedOut(alice, bob)
    bob.stop()
    mishap(bob.state_file("alice"))
    status = bob.start().status()
    assert status["state"] == "failed" and "--replace" in status["last_error"]
    files = files_of(bob)
    assert join(bob, token, "alice", status=None).returncode in (1, 2)
    refusal = join(bob, token, "alice", "--replace", status=1).stderr
    assert REFUSED in refusal and "wiped" not in refusal
    assert files_of(bob) == files
    keys.check()
    enrol(alice, bob, "--replace")


@pytest.mark.parametrize("fault", StateDisk.CAUSES)
def test_both_commands_name_a_bad_disk_and_put_everything_back(alice, bob, psk, fault):
    token = invite(bob, "other")
    with state_disk(alice) as disk:
        keys, files = link(alice, bob, psk=psk, prefix=disk.prefix), files_of(alice)
        with disk.being(fault):
            for command in (
                ["invite", "carol", "--address", alice.address],
                ["invite", "bob", "--address", alice.address, "--replace"],
                ["join", "bob", "--replace"],
            ):
                result = alice.cli(*command, input=token, prefix=disk.prefix, status=1)
                assert disk.CAUSES[fault] in result.stderr.lower() and result.stdout == ""
        assert files_of(alice) == files and disk.files() == {}
        keys.check_on_a_new_link()


def test_a_join_finishes_once_the_inviters_disk_has_room(alice, bob):
    with state_disk(alice) as disk:
        token = invite(alice, "bob", prefix=disk.prefix)
        alice.start(prefix=disk.prefix)
        with disk.being("full"):
            join(bob.start(), token, "alice", timeout=0.1, status=4)
            wait_for_error(bob, alice, "alice cannot write its state_dir")
            assert "no space left" in alice.log.lower() and not bob.status()["join_refused"]
        check_joined(alice, bob, token)


def test_both_commands_put_everything_back_if_the_daemon_does_not_reload(alice, bob, psk):
    token = invite(bob, "other")
    keys = link(alice, bob, psk=psk)
    renew_psk(alice, bob)
    alice.config.write_text(alice.config.read_text().replace("127.0.0.1", "[::1]"))
    files = files_of(alice)
    for command in (
        ["invite", "carol", "--address", alice.address],
        ["invite", "bob", "--address", alice.address, "--replace"],
        ["join", "bob", "--replace"],
    ):
        result = alice.cli(*command, input=token, status=2)
        assert "listen" in result.stderr and result.stdout == "" and files_of(alice) == files
    keys.check_on_a_new_link()


def test_a_token_that_cannot_be_printed_is_a_failure(alice):
    with open("/dev/full", "w") as full:
        inviting = alice.spawn("invite", "bob", "--address", alice.address, stdout=full)
    assert inviting.wait(PATIENCE) == 1
    invite(alice, "bob")


@pytest.fixture
def service(public_folder):
    """A running host whose daemon has a user of its own."""
    with contextlib.closing(GuardedHost(public_folder, "service")) as service:
        yield service.start()


@pytest.mark.parametrize("folder", ["present", "absent"])
def test_root_writes_state_that_the_daemons_user_owns(service, alice, bob, host, folder):
    if folder == "absent":
        service.stop()
        service.state_dir.rmdir()
        service.start()
    enrol(service, alice.start())
    enrol(bob.start(), service)
    token = invite(service, "carol", umask=0)
    files = list(service.state_dir.iterdir())
    owner = pwd.getpwnam(OWNER).pw_uid
    assert [(file.stat().st_uid, file.stat().st_mode & 0o777) for file in files] == [
        (owner, 0o600)
    ] * 3
    assert (service.state_dir.stat().st_uid, service.state_dir.stat().st_mode & 0o077) == (owner, 0)

    before, foreign = files_of(service), invite(host("dave"), "service")
    for command in ["invite", "dave", "--address", service.address], ["join", "dave"]:
        result = service.cli(*command, input=foreign, status=None, **as_user("nobody"))
        assert result.returncode != 0 and "sudo" in result.stderr and result.stdout == ""
    assert files_of(service) == before
    assert service.listed("carol", **as_user("nobody"))["invitation"] == Temporary(token).id


@pytest.mark.parametrize("route", ["link to a file", "link to a folder", "hard link"])
def test_root_follows_no_link_in_the_state_folder(service, bob, public_folder, route):
    roots_folder = public_folder / "private"
    roots_folder.mkdir(0o700)
    roots_file = roots_folder / "bob.state"
    roots_file.touch(0o600)
    roots_file.write_text("only root may read this\n")
    owner = pwd.getpwnam(OWNER)
    token = invite(bob, "service")
    service.stop()
    subverted, target = service.state_file("bob"), roots_file
    if route == "link to a folder":
        subverted, target = service.state_dir, roots_folder
        subverted.rmdir()
    for command in ["invite", "bob", "--address", service.address], ["join", "bob"]:
        subverted.unlink(missing_ok=True)
        if route == "hard link":
            os.link(target, subverted)
        else:
            subverted.symlink_to(target)
            os.lchown(subverted, owner.pw_uid, owner.pw_gid)
        result = service.cli(*command, input=token, status=None)
        assert peers_listed(service) == (["bob"] if result.returncode == 0 else [])
        assert list(roots_folder.iterdir()) == [roots_file]
        assert roots_file.read_text() == "only root may read this\n"
        assert roots_file.stat().st_uid == roots_folder.stat().st_uid == 0
        for file in files_of(service):
            assert file.samefile(roots_file) or b"only root" not in file.read_bytes()
        service.peer_file("bob").unlink(missing_ok=True)
