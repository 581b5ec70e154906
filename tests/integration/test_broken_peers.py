"""A fault in peers.d loses no key, keeps no removed peer, and need not stop the other peers."""

import base64
import json
import os

import pytest
from hosts import PATIENCE, eventually, pair, run, same_key, stored_roots
from users import as_user

SKIP = ["--skip-broken-peers"]
OTHER_KEY = base64.b64encode(bytes(range(32))).decode()


def skipped_files(host):
    return json.loads(host.out("status", "--json"))["skipped_files"]


def append(file, text):
    file.write_text(file.read_text() + text)


@pytest.fixture
def carol(paired, host):
    """A second peer of alice."""
    alice, _ = paired
    carol = host("carol")
    carol.add_peer(alice)
    alice.add_peer(carol, dial=False)
    same_key(alice, carol.start())
    return carol


def test_a_link_in_place_of_peers_d_whose_target_is_away(paired, tmp_path):
    alice, bob = paired
    link, target = alice.folder / "peers.d", tmp_path / "volume"
    link.rename(target)
    link.symlink_to(target)
    made = bob.new()
    target.rename(tmp_path / "away")
    cause = f"{link} is a link to {target}, which does not exist"
    for command in ["reload"], ["peer", "list"], ["peer", "add", "carol", OTHER_KEY]:
        assert cause in alice.cli(*command, status=2).stderr
    assert same_key(alice, bob)
    alice.stop()
    for flags in [], SKIP, ["--check"]:
        assert cause in run("treekeyd", "-c", alice.config, *flags, status=2).stderr
    (tmp_path / "away").rename(target)
    assert alice.start().claim("bob", made) == list(made.values())


FAULTS = {
    "syntax": lambda file, host: append(file, "pool = \n"),
    "setting": lambda file, host: append(file, "colour = 1\n"),
    "psk": lambda file, host: append(file, 'psk_file = "absent.psk"\n'),
    "own key": lambda file, host: append(file, f'[peers.me]\npublic_key = "{host.public_key}"\n'),
    "dead link": lambda file, host: (file.unlink(), file.symlink_to("absent")),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_the_daemon_starts_without_a_broken_file_and_keeps_its_keys(paired, carol, fault):
    alice, bob = paired
    key, made = same_key(alice, bob), bob.new()
    file = alice.peer_file("bob")
    sound = file.read_text()
    alice.stop()
    FAULTS[fault](file, alice)
    for flags in [], ["--check"], ["--check", *SKIP]:
        assert str(file) in run("treekeyd", "-c", alice.config, *flags, status=2).stderr
    alice.start(flags=SKIP).kill()
    alice.start(flags=SKIP)

    assert same_key(alice, carol) and alice.peer_names() == ["carol"]
    assert f"starting without {file}" in alice.log
    assert alice.out("pubkey") == alice.public_key
    (skipped,) = skipped_files(alice)
    assert skipped["path"] == str(file) and str(file) in skipped["error"]
    assert skipped["error"] in alice.out("status")
    assert "\ntreekey_skipped_files 1\n" in alice.out("status", "--prometheus")
    assert "skipped a broken file" in alice.cli("claim", "bob", *made, status=5).stderr
    assert str(file) in alice.cli("reload", status=2).stderr

    file.unlink()
    file.write_text(sound)
    alice.cli("reload")
    assert skipped_files(alice) == []
    assert alice.get("bob", "--id", key["id"])["key"] == key["key"]
    assert alice.claim("bob", made) == list(made.values())
    assert same_key(alice, bob)


@pytest.mark.parametrize("name", ["bob", "ann"], ids=["same name", "same key"])
def test_of_two_files_that_clash_the_stray_copy_is_skipped(paired, name):
    alice, bob = paired
    alice.stop()
    copy = alice.peer_file("ann")
    copy.write_text(alice.peer_file("bob").read_text().replace("peers.bob", f"peers.{name}"))
    # A copy under another file name loses even if it is older. Otherwise the newer file loses.
    os.utime(copy if name == "bob" else alice.peer_file("bob"), (1, 1))
    assert same_key(alice.start(flags=SKIP), bob)
    assert [file["path"] for file in skipped_files(alice)] == [str(copy)]


@pytest.mark.parametrize("fault", ["syntax", "setting"])
def test_a_stray_copy_does_not_replace_a_broken_file(paired, fault):
    alice, bob = paired
    made = bob.new()
    alice.stop()
    file, copy = alice.peer_file("bob"), alice.peer_file("bob-old")
    sound = file.read_text()
    copy.write_text(sound.replace(bob.public_key, OTHER_KEY))
    FAULTS[fault](file, alice)
    assert alice.start(flags=SKIP).peer_names() == []
    assert {each["path"] for each in skipped_files(alice)} == {str(file), str(copy)}
    copy.unlink()
    file.write_text(sound)
    alice.cli("reload")
    assert alice.claim("bob", made) == list(made.values())


def test_a_broken_main_file_is_not_skipped(alice):
    alice.configure("[peers.bob]", "colour = 1")
    assert "colour" in run("treekeyd", "-c", alice.config, *SKIP, status=2).stderr


def test_status_names_more_broken_files_than_a_frame_holds(alice):
    alice.peer_file("any").parent.mkdir(exist_ok=True)
    for number in range(600):
        alice.peer_file(f"peer{number}").write_text("[peers\n")
    assert len({file["path"] for file in skipped_files(alice.start(flags=SKIP))}) == 600
    assert "skipped a broken file" in alice.cli("get", status=5).stderr


@pytest.mark.parametrize("others_broken", [False, True])
def test_removing_a_skipped_peer_wipes_its_keys(paired, tmp_path, others_broken):
    alice, _ = paired
    alice.stop()
    append(alice.peer_file("bob"), "colour = 1\n")
    if others_broken:
        alice.peer_file("carol").write_text("[peers\n")
    assert stored_roots(alice.start(flags=SKIP), tmp_path)
    alice.cli("peer", "remove", "bob")
    assert not stored_roots(alice, tmp_path)


def test_a_removed_peer_is_cut_off_though_another_file_is_broken(paired, carol, tmp_path):
    alice, bob = paired
    key = same_key(alice, bob)
    watcher = alice.spawn("watch", "bob")
    assert watcher.stdout.readline()
    append(alice.peer_file("carol"), "colour = 1\n")
    outcome, cause = alice.cli("peer", "remove", "bob").stderr.split("did not reload")
    assert "has cut off bob" in outcome and "carol.toml" in cause
    assert alice.peer_names() == ["carol"] and key["id"] not in stored_roots(alice, tmp_path)
    assert watcher.wait(PATIENCE) == 5
    eventually(lambda: bob.status()["state"] != "up", "bob to lose its link")
    bob.cli("new", "--timeout", "0.2", status=4)
    assert same_key(alice, carol)


def test_a_user_who_may_not_cut_a_peer_off_is_told_that_it_still_gets_keys(guarded):
    alice, bob = guarded
    (alice.folder / "peers.d").chmod(0o775)
    alice.peer_file("carol").write_text("colour = 1\n")
    report = alice.cli("peer", "remove", "bob", status=2, **as_user("nobody")).stderr
    assert "bob still gets keys" in report and "cut off" not in report
    assert same_key(alice, bob)
    alice.peer_file("carol").unlink()
    alice.cli("reload")
    assert alice.peer_names() == []


def test_an_old_public_key_is_cut_off_though_the_reload_fails(paired, carol):
    alice, _ = paired
    append(alice.peer_file("carol"), 'psk_file = "absent.psk"\n')
    alice.cli("peer", "set", "bob", "--pool", 1, status=2)
    assert alice.peer_names() == ["bob", "carol"]
    assert "cut off" in alice.cli("peer", "set", "bob", "--public-key", OTHER_KEY, status=2).stderr
    assert alice.peer_names() == ["carol"]


def test_removing_a_second_definition_leaves_the_first_its_keys(alice, bob):
    pair(alice, bob)
    made = bob.new()
    alice.configure(alice.peer_file("bob").read_text())
    assert f"also defined in {alice.config}" in alice.cli("peer", "remove", "bob", status=1).stderr
    assert alice.claim("bob", made) == list(made.values())


def test_a_peer_whose_file_was_deleted_by_hand_can_be_cut_off(paired, carol):
    alice, _ = paired
    append(alice.peer_file("carol"), "colour = 1\n")
    alice.peer_file("bob").unlink()
    report = alice.cli("peer", "remove", "bob", status=2).stderr
    assert "cut off" in report and "carol.toml" in report
    assert alice.peer_names() == ["carol"]
