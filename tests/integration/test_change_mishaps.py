"""Slips of an operator, and of a host, that must neither lose a credential nor revive one."""

import pytest
from changes import (
    announce,
    change_identity,
    link,
    new_link,
    psk_id,
    read_only,
    renew_psk,
    switch,
    wait_until_linked,
)
from hosts import eventually, same_key


@pytest.fixture
def psks(alice):
    return [alice.out("genpsk") for _ in range(3)]


def set_psk(host, peer, option, psk, **options):
    return host.cli("peer", "set", peer.name, option, "-", input=psk, **options)


def move_to_declared_psk(a, b, psk):
    for one, other in (a, b), (b, a):
        set_psk(one, other, "--next-psk-file", psk)
    a.wait_for(psk_id=psk_id(psk))
    wait_until_linked(a, b)


@pytest.mark.parametrize("writable", [True, False], ids=["writable", "read-only"])
def test_a_revoked_psk_does_not_return_from_its_declaration(alice, bob, psks, writable):
    link(alice, bob, psk=psks[0], prefix=[] if writable else read_only(alice))
    move_to_declared_psk(alice, bob, psks[1])
    for one, other in (alice, bob), (bob, alice):
        assert "wipes its keys" in set_psk(one, other, "--psk-file", psks[2]).stderr
    new_link(alice, bob)
    for host in alice, bob:
        assert (host.status()["psk_id"], host.status()["next_psk_id"]) == (psk_id(psks[2]), None)


@pytest.mark.parametrize("option", ["--no-next", "--next-psk-file=-"])
def test_a_declared_psk_that_is_in_use_and_unrecorded_is_not_taken_out(alice, bob, psks, option):
    keys = link(alice, bob, psk=psks[0], prefix=read_only(alice))
    move_to_declared_psk(alice, bob, psks[1])
    command = "peer", "set", "bob", option
    assert "--adopt" in alice.cli(*command, input=psks[2], status=1).stderr
    alice.cli(*command, "--adopt", input=psks[2])
    keys.check_on_a_new_link()
    assert alice.status()["psk_id"] == psk_id(psks[1])


def test_adopt_writes_nothing_that_the_daemon_could_not_reload(alice, bob, psks):
    link(alice, bob, psk=psks[0])
    renew_psk(alice, bob)
    alice.configure('state_dir = "takes-a-restart"')
    assert "nothing was changed" in alice.cli("peer", "set", "bob", "--adopt", status=2).stderr
    assert (alice.folder / "peers.d/bob.psk").read_text().strip() == psks[0]


def test_a_state_file_that_appears_late_is_not_overwritten_and_a_reload_reads_it(alice, bob, psks):
    keys = link(alice, bob, psk=psks[0])
    renewed = renew_psk(alice, bob)
    alice.stop()
    unmounted = alice.state_dir.rename(alice.folder / "unmounted")
    alice.start()
    unmounted.rename(alice.state_dir)
    content = alice.state_file("bob").read_text()
    assert "treekey reload" in alice.cli("peer", "renew-psk", "bob", status=1).stderr
    assert alice.state_file("bob").read_text() == content
    alice.cli("reload")
    keys.check_on_a_new_link()
    assert alice.status()["psk_id"] == renewed


def test_a_damaged_file_that_appears_under_a_running_peer_ends_its_link(alice, bob):
    keys = link(alice, bob)
    alice.state_file("bob").write_text("garbage\n")
    alice.cli("reload")
    bob.cli("identity", "next")
    eventually(lambda: bob.status()["state"] != "up", "the link to end")
    assert "is damaged" in alice.wait_for(state="failed")["last_error"]
    alice.state_file("bob").unlink()
    alice.cli("reload")
    keys.check_on_a_new_link()


def test_a_reload_writes_again_a_state_file_that_was_deleted(alice, bob, psks):
    link(alice, bob, psk=psks[0])
    renew_psk(alice, bob)
    content = alice.state_file("bob").read_text()
    alice.state_file("bob").unlink()
    alice.cli("reload")
    assert alice.state_file("bob").read_text() == content


def test_a_second_daemon_leaves_the_state_folder_of_the_first_alone(alice, bob, host, psks):
    link(alice, bob, psk=psks[0])
    renew_psk(alice, bob)
    second = host("second")
    second.configure(f'state_dir = "{alice.state_dir}"')
    assert "another daemon" in second.start().log
    second.cli("reload")
    assert alice.state_file("bob").exists()


def test_a_peer_that_drops_an_announced_key_is_told_it_again(alice, bob):
    keys = link(alice, bob)
    next_key = announce(alice)
    bob.cli("peer", "set", "alice", "--next-public-key", next_key)
    bob.cli("peer", "set", "alice", "--no-next")
    bob.wait_for(next_public_key=next_key)
    switch(alice)
    keys.check_on_a_new_link()


def test_a_peer_that_is_added_inherits_no_state_from_one_of_its_name(alice, bob):
    link(alice, bob)
    first_key = bob.public_key
    change_identity(bob, alice)
    alice.stop()
    alice.peer_file("bob").unlink()
    alice.add_peer(bob, public_key=first_key)
    assert alice.start().status()["public_key"] == first_key


def test_setting_a_retired_key_says_that_it_stays_retired(alice, bob):
    link(alice, bob)
    first_key = bob.public_key
    change_identity(bob, alice)
    assert "retired" in alice.cli("peer", "set", "bob", "--public-key", first_key).stderr
    assert alice.status()["public_key"] == bob.public_key


def test_a_peer_that_missed_a_switch_is_told_how_to_keep_its_keys(alice, bob):
    link(alice, bob)
    alice.stop()
    bob.cli("identity", "next")
    switch(bob, "--force")
    alice.start()
    eventually(lambda: "--next-public-key" in (alice.status()["last_error"] or ""), "the advice")
    alice.cli("peer", "set", "bob", "--next-public-key", bob.public_key)
    same_key(alice, bob)


def test_init_gives_a_new_identity_no_successor_from_an_earlier_one(alice):
    alice.cli("identity", "next")
    (alice.folder / "identity.key").unlink()
    assert "identity.key.next" in alice.cli("init", status=1).stderr
    assert not (alice.folder / "identity.key").exists()
