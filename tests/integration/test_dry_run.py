"""--dry-run foretells the exit code and `changed` of each command, and leaves nothing behind."""

import pytest
from changes import link, read_only, wait_until_known
from hosts import PATIENCE, need_root, same_key
from invitations import check_joined, invite
from untouched import changes, changes_nothing, changes_once, rehearsed, untouched
from users import as_user


def fails_alike(host, *command, status, cause, **options):
    with untouched(host):
        dry = host.cli(*command, "--json", "--dry-run", status=status, **options)
    real = host.cli(*command, "--json", status=status, **options)
    assert cause in dry.stderr and cause in real.stderr and dry.stdout == real.stdout == ""


def test_on_a_new_host_not_even_the_folder_is_made(alice, host):
    new, token = host("new", init=False), invite(alice, "new")
    for command in ["init"], ["invite", "bob", "--address", "new.example"], ["join", "alice"]:
        result = new.cli(*command, "--dry-run", input=token)
        assert f"would write {new.identity_file}" in result.stderr and result.stdout == ""
        assert not new.folder.exists()
    dry, real = rehearsed(new, "init")
    assert dry["public_key"] is None and real["public_key"] == new.out("pubkey")


def test_the_actions_name_each_file(alice, bob, psk):
    dry, real = rehearsed(alice, "peer", "add", "bob", bob.public_key, "--psk-file", "-", input=psk)
    folder = alice.peer_file("bob").parent
    assert dry["actions"] == [
        f"create the folder {folder}",
        f"write {folder}/bob.psk",
        f"write {folder}/bob.toml",
        "have the daemon reload, if it runs",
    ]
    assert real == {"name": "bob", "wipes_keys": False, "changed": True}
    dry, _ = rehearsed(alice, "peer", "remove", "bob")
    assert dry["actions"][:2] == [f"delete {folder}/bob.toml", f"delete {folder}/bob.psk"]
    assert dry["actions"][-1] == "wipe the keys of bob"


def test_invite_and_join(running):
    alice, bob = running
    dry, real = rehearsed(alice, "invite", "bob", "--address", alice.address)
    assert dry["token"] is None and real["changed"]
    token = real["token"]
    with untouched(alice):
        said = alice.cli("invite", "bob", "--address", alice.address, "--dry-run").stderr
    assert "would void the earlier token" in said
    assert changes(bob, "join", "alice", "--timeout", PATIENCE, input=token)["joined"]
    check_joined(alice, bob, token)
    assert changes_nothing(bob, "join", "alice", input=token)["joined"]

    key = same_key(alice, bob)
    with untouched(alice):
        again = alice.cli("invite", "bob", "--address", alice.address, "--replace", "--dry-run")
    assert "would wipe the keys of bob" in again.stderr
    assert same_key(alice, bob) == key


def test_a_change_of_identity(alice, bob):
    keys = link(alice, bob)
    changes_nothing(alice, "identity", "cancel")
    changes(alice, "identity", "next")
    wait_until_known(alice)
    changes(alice, "identity", "cancel")
    bob.wait_for(next_public_key=None)
    next_key = changes(alice, "identity", "next")["next_public_key"]
    wait_until_known(alice)
    assert changes_nothing(alice, "identity", "next")["next_public_key"] == next_key
    dry, real = rehearsed(alice, "identity", "switch")
    assert dry["public_key"] == real["public_key"] == next_key and real["changed"]
    keys.check_on_a_new_link()


def test_a_forced_switch_names_the_peers_that_it_would_cut_off(alice, bob):
    alice.add_peer(bob)
    changes_once(alice, "identity", "next")
    fails_alike(alice, "identity", "switch", status=1, cause="have not stored the next identity")
    assert "cut off bob" in rehearsed(alice, "identity", "switch", "--force")[0]["actions"]


def test_the_actions_of_the_daemon(alice, bob, psk):
    link(alice, bob, psk=psk)
    before = alice.status()
    for command in ["rotate"], ["peer", "renew-psk", "bob"]:
        assert alice.cli(*command, "--dry-run").stdout == ""
    alice.wait_for(key_id=before["key_id"], psk_id=before["psk_id"], renewing_psk=False)
    dry, real = rehearsed(alice, "rotate", "--timeout", PATIENCE)
    assert (dry["peer"], dry["id"]) == ("bob", None) and real["id"] != before["key_id"]
    changes(alice, "peer", "renew-psk", "bob", "--timeout", PATIENCE)
    assert alice.status()["psk_id"] != before["psk_id"]
    assert changes(alice, "reload") == {"changed": True}


def test_a_refusal_is_foretold(alice, bob, host):
    carol = host("carol")
    alice.add_peer(bob)
    for command in ["reload"], ["rotate"], ["peer", "renew-psk", "bob"]:
        fails_alike(alice, *command, status=3, cause="treekeyd")
    alice.start()
    for command, status, cause in [
        (["init"], 1, "exists already"),
        (["peer", "add", "bob", carol.public_key], 2, "exists already"),
        (["peer", "ensure", "carol", bob.public_key], 2, "has that public key already"),
        (["peer", "ensure", "bob", alice.public_key], 2, "this host's own"),
        (["peer", "set", "dave", "--pool", 1], 5, "no peer dave"),
        (["peer", "remove", "dave"], 5, "no peer dave"),
        (["peer", "renew-psk", "bob"], 2, "bob has no PSK"),
        (["rotate", "dave"], 5, "no peer"),
        (["rotate", "--timeout", "50ms"], 4, "bob"),
        (["invite", "bob", "--address", alice.address], 2, "add --replace"),
        (["identity", "switch"], 1, "no next identity"),
        (["wireguard", "--interface", "wg0"], 2, "are for --release"),
    ]:
        fails_alike(alice, *command, status=status, cause=cause)


def test_a_reload_that_would_fail_is_foretold(running, host):
    alice, bob = running
    alice.add_peer(bob, 'psk_file = "absent.psk"')
    fails_alike(alice, "reload", status=2, cause="absent.psk")
    add = "peer", "add", "carol", host("carol").public_key
    fails_alike(alice, *add, status=2, cause="absent.psk")
    changes(alice, "peer", "set", "bob", "--no-psk")


def test_a_dry_removal_does_not_cut_the_peer_off_while_a_file_is_broken(alice, bob):
    keys = link(alice, bob)
    alice.peer_file("bob").write_text("[peers")
    with untouched(alice):
        alice.cli("peer", "remove", "bob", "--dry-run")
    alice.peer_file("bob").rename(alice.peer_file("other"))
    with untouched(alice):
        alice.cli("peer", "remove", "bob", "--dry-run", status=2)
    keys.check()


def test_a_read_only_configuration_is_foretold_and_may_be_as_asked(alice, bob, host):
    need_root()
    alice.add_peer(bob, dial=False)
    prefix = read_only(alice)
    changes_nothing(alice, "peer", "ensure", "bob", bob.public_key, prefix=prefix)
    for command in [
        ["peer", "add", "carol", host("carol").public_key],
        ["peer", "set", "bob", "--pool", 1],
        ["peer", "remove", "bob"],
        ["identity", "next"],
        ["invite", "carol", "--address", alice.address],
    ]:
        fails_alike(alice, *command, status=1, cause="read-only", prefix=prefix)


def test_a_lack_of_rights_is_foretold(guarded):
    alice, _ = guarded
    alice.grant('users = ["nobody"]\nallow = ["status"]')
    for command, status, cause in [
        (["reload"], 3, "access is denied"),
        (["rotate", "bob"], 3, "access is denied"),
        (["peer", "renew-psk", "bob"], 3, "takes sudo"),
        (["peer", "set", "bob", "--pool", 1], 1, "use sudo"),
    ]:
        fails_alike(alice, *command, status=status, cause=cause, **as_user("nobody"))


@pytest.mark.parametrize("command", [["new"], ["claim", "bob", "-"], ["get"]])
def test_the_commands_that_hand_out_keys_refuse_a_dry_run(alice, command):
    for words in [*command, "--dry-run"], ["--dry-run", *command]:
        assert "--dry-run" in alice.cli(*words, status=2).stderr
