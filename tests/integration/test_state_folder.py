"""state_dir: its files, their faults, and who may touch them."""

import os
import re
import shutil

import pytest
from changes import (
    HandedOut,
    StateDisk,
    adopted_psk,
    announce,
    change_identity,
    holds,
    link,
    new_link,
    psk_id,
    renew_psk,
    state_disk,
    state_of,
    switch,
    wait_until_known,
    write_identity,
)
from hosts import PATIENCE, eventually, same_key
from messages import Control
from users import OWNER, as_user

FINGERPRINTS = "psk_fingerprint", "configured_psk_fingerprint"
FROM_THE_STATE = "next_public_key", "psk_id", "next_psk_id", "config_outdated"

either_fault = pytest.mark.parametrize("fault", StateDisk.CAUSES)


def mode(path):
    return path.stat().st_mode & 0o777


@pytest.fixture
def keys(alice, bob, psk):
    """Links alice and bob under the PSK, with alice dialling."""
    return link(alice, bob, psk=psk)


@pytest.fixture
def disk(alice):
    with state_disk(alice) as disk:
        yield disk


@pytest.fixture
def keys_on_disk(alice, bob, psk, disk):
    """As `keys`, with alice's state on `disk`."""
    return link(alice, bob, psk=psk, prefix=disk.prefix)


def test_a_peer_has_a_private_text_file_only_while_there_is_something_to_remember(
    alice, bob, keys, psk
):
    assert mode(alice.state_dir) == 0o700 and not list(alice.state_dir.iterdir())
    new = announce(bob)
    (file,) = alice.state_dir.iterdir()
    assert file == alice.state_file("bob") and mode(file) == 0o600
    assert re.fullmatch(r"version 1\n(\w+ \S+\n)+checksum [0-9a-f]+\n", file.read_text())
    assert new in file.read_text() and not holds(state_of(alice) + state_of(bob), psk)

    written = file.stat().st_ino, file.stat().st_mtime_ns
    keys.check_on_a_new_link()
    alice.cli("reload")
    assert (file.stat().st_ino, file.stat().st_mtime_ns) == written
    bob.cli("identity", "cancel")
    for host in alice, bob:
        eventually(lambda host=host: not list(host.state_dir.iterdir()), "an empty folder")


def test_the_daemon_makes_the_folder_that_state_dir_names(alice, bob, psk):
    alice.configure('state_dir = "elsewhere"')
    keys = link(alice, bob, psk=psk)
    new_id = renew_psk(alice, bob)
    folder = alice.folder / "elsewhere"
    assert mode(folder) == 0o700 and (folder / "bob.state").exists()
    assert not list(alice.state_dir.iterdir()) and alice.listed("bob")["psk_id"] == new_id

    alice.config.write_text(alice.config.read_text().replace('"elsewhere"', '"moved"'))
    assert "state_dir" in alice.cli("reload", status=2).stderr
    alice.stop()
    folder.rename(alice.folder / "moved")
    alice.start()
    keys.check_on_a_new_link()


@pytest.mark.parametrize("obstacle", ["its mode", "a file"])
def test_a_folder_that_cannot_be_opened_counts_as_empty(guarded, obstacle):
    alice, bob = guarded
    keys = HandedOut(alice, bob)
    alice.stop()
    if obstacle == "a file":
        alice.state_dir.rmdir()
        alice.state_dir.touch()
    else:
        alice.state_dir.chmod(0)
    assert re.search(f"warning: .*{alice.state_dir}", alice.start().log)
    bob.cli("identity", "next")
    assert str(alice.state_dir) in eventually(lambda: alice.status()["change_error"], "the cause")
    assert alice.listed("bob")["public_key"] == bob.public_key
    keys.check_on_a_new_link()


def test_a_reload_does_not_read_the_state_of_a_working_peer(alice, bob, keys):
    new_id = renew_psk(alice, bob)
    alice.state_file("bob").write_text("garbage\n")
    alice.cli("reload")
    assert alice.status()["psk_id"] == new_id
    keys.check_on_a_new_link()


def flip_a_bit(content):
    middle = len(content) // 2
    return content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]


DAMAGE = {
    "a flipped bit": ("is damaged", flip_a_bit),
    "no last line": ("is damaged", lambda content: content[: content.index(b"checksum")]),
    "empty": ("is damaged", lambda content: b""),
    "newer": ("is from a newer version", lambda content: content.replace(b"n 1\n", b"n 2\n", 1)),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_bad_file_fails_its_peer_alone_until_it_is_restored(alice, bob, host, keys, damage):
    carol = host("carol")
    alice.add_peer(carol)
    carol.add_peer(alice, dial=False)
    same_key(carol.start(), alice)
    carols_keys = HandedOut(alice, carol)
    announce(carol)
    renew_psk(alice, bob)
    alice.stop()
    file, (words, spoil) = alice.state_file("bob"), DAMAGE[damage]
    sound = file.read_bytes()
    file.write_bytes(spoil(sound))

    status = alice.start().status("bob")
    assert status["state"] == "failed" and words in status["last_error"]
    remedy = "upgrade" if damage == "newer" else "treekey reload"
    assert str(file) in status["last_error"] and remedy in status["last_error"]
    assert words in alice.log and words in alice.out("status")
    assert alice.listed("bob")["config_outdated"] is None
    assert alice.listed("carol")["next_public_key"] is not None
    assert words in alice.cli("peer", "set", "bob", "--adopt", status=None).stderr
    alice.cli("reload")
    carols_keys.check_on_a_new_link()
    status = alice.status("bob")
    assert (status["state"], status["bytes_sent"]) == ("failed", 0)
    assert file.read_bytes() == spoil(sound)

    file.write_bytes(sound)
    alice.cli("reload")
    keys.check_on_a_new_link()


def test_deleting_a_damaged_file_heals_a_peer_whose_configuration_is_current(alice, bob, keys):
    new = announce(bob)
    alice.stop()
    alice.state_file("bob").write_text("garbage\n")
    assert alice.start().status()["state"] == "failed"
    alice.state_file("bob").unlink()
    alice.cli("reload")
    alice.wait_for(state="up", next_public_key=new)
    keys.check_on_a_new_link()


@pytest.mark.parametrize("running", [True, False], ids=["running", "stopped"])
@pytest.mark.parametrize("way", ["peer remove", "by hand"])
def test_removing_a_peer_deletes_its_state(alice, bob, keys, psk, way, running):
    renew_psk(alice, bob)
    alice.cli("peer", "set", "bob", "--next-psk-file", "-", input=alice.out("genpsk"))
    if not running:
        alice.stop()
    if way == "peer remove":
        alice.cli("peer", "remove", "bob")
        assert not list((alice.folder / "peers.d").iterdir())
    else:
        for file in (alice.folder / "peers.d").iterdir():
            file.unlink()
        alice.cli("reload") if running else alice.start()
    assert not list(alice.state_dir.iterdir())
    alice.add_peer(bob, psk=psk)
    assert alice.listed("bob")["psk_id"] == psk_id(psk)


def test_a_skipped_peer_keeps_its_state(alice, bob, keys):
    change_identity(bob, alice)
    renew_psk(alice, bob)
    alice.stop()
    file, state = alice.peer_file("bob"), state_of(alice)
    sound = file.read_text()
    file.write_text(sound + "colour = 1\n")
    assert alice.start(flags=["--skip-broken-peers"]).peer_names() == []
    assert state_of(alice) == state
    file.write_text(sound)
    alice.cli("reload")
    keys.check_on_a_new_link()


def test_removing_a_skipped_peer_deletes_its_state(alice, bob, keys):
    renew_psk(alice, bob)
    alice.stop()
    for name in "bob", "carol":
        with alice.peer_file(name).open("a") as file:
            file.write("colour = 1\n")
    alice.start(flags=["--skip-broken-peers"]).cli("peer", "remove", "bob")
    assert not list(alice.state_dir.iterdir())


def test_a_peer_can_be_renamed_after_adopt(alice, bob, keys):
    change_identity(bob, alice)
    new_id = renew_psk(alice, bob)
    alice.cli("peer", "set", "bob", "--adopt")
    file = alice.peer_file("bob")
    file.write_text(file.read_text().replace("peers.bob", "peers.robert"))
    alice.cli("reload")
    alice.wait_for("robert", state="up", public_key=bob.public_key, psk_id=new_id)


@either_fault
@pytest.mark.parametrize("asker", ["alice", "bob"])
def test_a_renewal_fails_on_a_bad_disk_and_the_pair_works_on(
    alice, bob, disk, keys_on_disk, fault, asker
):
    asking, other = (alice, bob) if asker == "alice" else (bob, alice)
    psk_in_use, files = renew_psk(alice, bob), disk.files()
    with disk.being(fault):
        refusal = asking.cli("peer", "renew-psk", other.name, "--timeout", PATIENCE, status=1)
        cause = refusal.stderr if asking is alice else alice.status()["change_error"]
        assert disk.CAUSES[fault] in cause.lower()
        keys_on_disk.check_on_a_new_link()
        assert alice.status()["psk_id"] == bob.status()["psk_id"] == psk_in_use
        assert disk.files() == files
        alice.kill()
        alice.start(prefix=disk.prefix)
        keys_on_disk.check_on_a_new_link()
    renew_psk(asking, other)
    assert asking.status()["change_error"] is None
    keys_on_disk.check()


@either_fault
def test_an_announcement_that_cannot_be_stored_is_repeated(alice, bob, disk, keys_on_disk, fault):
    with disk.being(fault):
        new = bob.out("identity", "next")
        eventually(lambda: bob.status()["change_error"], "the refusal")
        status = alice.status()
        assert disk.CAUSES[fault] in status["change_error"].lower()
        assert status["next_public_key"] is None and disk.files() == {}
        assert "alice" in bob.cli("identity", "switch", status=1).stderr
        keys_on_disk.check_on_a_new_link()
    if fault == "full":
        new_link(alice, bob)
    # Otherwise the timer repeats it. That takes long, so the wait starts no process.
    with Control(alice) as client:
        eventually(lambda: client.call(status={}).status.peers[0].next_public_key, "the repeat")
    for host in alice, bob:
        host.wait_for(lacks_next_identity=False, change_error=None)
    switch(bob)
    alice.wait_for(public_key=new)
    keys_on_disk.check()


@either_fault
def test_a_disk_that_fails_before_the_peers_switch_loses_nothing(
    alice, bob, disk, keys_on_disk, fault
):
    new = announce(bob)
    with disk.being(fault):
        switch(bob)
        keys_on_disk.check_on_a_new_link()
        alice.kill()
        alice.start(prefix=disk.prefix).wait_for(public_key=new)
        keys_on_disk.check_on_a_new_link()


def test_a_peer_cannot_cause_writes_without_bound(alice, bob, keys):
    def stored(client):
        """Whether alice stores one more next identity of bob."""
        write_identity(bob.next_identity_file)
        assert not client.call(reload={}).HasField("failure")

        def answered():
            (report,) = client.call(status={}).status.peers
            return report if report.change_error or not report.lacks_next_identity else None

        return not eventually(answered, "alice's answer").lacks_next_identity

    with Control(bob) as client:
        writes = next(count for count in range(70) if not stored(client))
    assert 60 <= writes <= 62
    assert bob.identity()["next_public_key"] not in alice.state_file("bob").read_text()
    keys.check_on_a_new_link()


@pytest.fixture
def changed(guarded, psk):
    """As `guarded`, after a new identity of bob and a renewal. Returns bob's old key too."""
    alice, bob = guarded
    old = bob.public_key
    for one, other in (alice, bob), (bob, alice):
        one.cli("peer", "set", other.name, "--psk-file", "-", input=psk)
    change_identity(bob, alice)
    renew_psk(alice, bob)
    return alice, bob, old


def test_peer_list_shows_the_configured_values_to_a_user_who_cannot_read_the_state(changed):
    alice, bob, old = changed
    entry = alice.listed("bob")
    assert entry == alice.listed("bob", **as_user(OWNER)) and entry["public_key"] == bob.public_key
    assert entry["psk_id"] == alice.status()["psk_id"] and entry["config_outdated"]
    unknown = dict.fromkeys((*FROM_THE_STATE, *FINGERPRINTS)) | {"public_key": old}
    assert alice.listed("bob", **as_user("nobody")) == entry | unknown
    assert old in alice.out("peer", "list", **as_user("nobody"))


def test_peer_list_shows_no_psk_id_to_a_user_who_cannot_read_the_psk(guarded, psk):
    alice, _ = guarded
    alice.cli("peer", "set", "bob", "--psk-file", "-", input=psk)
    alice.cli("peer", "set", "bob", "--next-psk-file", "-", input=alice.out("genpsk"))
    alice.state_dir.chmod(0o755)
    entry = alice.listed("bob")
    assert entry["psk_id"] == psk_id(psk) and entry["next_psk_id"]
    unknown = dict.fromkeys(("psk_id", "next_psk_id", *FINGERPRINTS))
    assert alice.listed("bob", **as_user("nobody")) == entry | unknown


def test_adopt_is_refused_to_a_user_who_cannot_read_the_state(changed):
    alice, _, _ = changed
    (alice.folder / "peers.d").chmod(0o775)
    entry = alice.peer_file("bob").read_text()
    result = alice.cli("peer", "set", "bob", "--adopt", status=None, **as_user("nobody"))
    assert result.returncode != 0 and "sudo" in result.stderr
    assert alice.peer_file("bob").read_text() == entry


@pytest.mark.parametrize("route", ["link to the file", "link to the folder", "hard link"])
def test_root_reads_and_deletes_nothing_that_the_folders_owner_could_not(
    changed, psk, public_folder, route
):
    alice, bob, old = changed
    alice.stop()
    assert alice.listed("bob")["public_key"] == bob.public_key
    roots_folder = public_folder / "private"
    roots_folder.mkdir(0o700)
    roots_file = roots_folder / "bob.state"
    shutil.copy(alice.state_file("bob"), roots_file)
    content, in_use = roots_file.read_bytes(), adopted_psk(bob, alice)
    alice.state_file("bob").unlink()
    if route == "hard link":
        os.link(roots_file, alice.state_file("bob"))
    else:
        link, target = alice.state_file("bob"), roots_file
        if route == "link to the folder":
            alice.state_dir.rmdir()
            link, target = alice.state_dir, roots_folder
        link.symlink_to(target)
        owner = alice.folder.stat()
        os.lchown(link, owner.st_uid, owner.st_gid)

    entry = alice.listed("bob")
    assert entry["public_key"] == old and entry["psk_id"] != psk_id(in_use)
    alice.cli("peer", "set", "bob", "--adopt", status=None)
    assert (alice.folder / "peers.d/bob.psk").read_text().strip() == psk
    alice.cli("peer", "remove", "bob", status=None)
    assert not alice.peer_file("bob").exists() and roots_file.read_bytes() == content


def test_a_fifo_in_place_of_a_state_file_hangs_neither_root_nor_the_daemon(guarded):
    alice, bob = guarded
    alice.stop()
    os.mkfifo(alice.state_file("bob"), 0o600)
    assert alice.listed("bob")["public_key"] == bob.public_key
    assert alice.start().status()["state"] == "failed"
    alice.cli("peer", "remove", "bob")
    assert not list(alice.state_dir.iterdir())


def test_a_host_that_cannot_write_its_state_can_still_change_its_identity(
    alice, bob, disk, keys_on_disk
):
    with disk.being("read-only"):
        new = alice.out("identity", "next")
        wait_until_known(alice)
        switch(alice)
        bob.wait_for(public_key=new)
        alice.kill()
        alice.start(prefix=disk.prefix)
        keys_on_disk.check_on_a_new_link()
