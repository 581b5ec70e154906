"""The commands that a configuration tool repeats: each changes what differs, and then nothing."""

import json
import subprocess

import pytest
from changes import change_identity, link, psk_id, renew_psk, wait_until_linked
from hosts import BIN, PATIENCE, ROOT, environment, eventually, same_key
from invitations import enrol
from machines import code_blocks, section
from untouched import changes, changes_nothing, changes_once, untouched

WIREGUARD_KEY = "A" * 42 + "E="


def ensure(other, *options):
    return "peer", "ensure", other.name, other.public_key, *options


def ensure_linked(other):
    """What `link` sets up on the host that dials, with the PSK on standard input."""
    return ensure(other, "--address", other.address, "--psk-file", "-")


def test_init_if_missing_prints_the_key_either_way(host):
    new = host("new", init=False)
    command = "init", "--if-missing", "--listen", new.address
    key = changes(new, *command)["public_key"]
    assert changes_nothing(new, *command)["public_key"] == new.out(*command) == key
    with untouched(new):
        other = new.cli("init", "--if-missing", "--listen", "127.0.0.1:9")
    assert "exists already" in new.cli("init", status=1).stderr
    assert other.stdout.strip() == key == new.out("pubkey") and "another listen" in other.stderr


@pytest.mark.parametrize("lost", ["treekeyd.toml", "identity.key"])
def test_init_if_missing_completes_half_a_setup(alice, lost):
    (alice.folder / lost).unlink()
    key = changes_once(alice, "init", "--if-missing", "--listen", alice.address)["public_key"]
    assert key == alice.out("pubkey") and (key == alice.public_key) == (lost == "treekeyd.toml")


def test_init_if_missing_asks_a_daemon_whose_identity_is_a_credential(alice, tmp_path):
    credentials = tmp_path / "credentials"
    credentials.mkdir()
    alice.identity_file.rename(credentials / "identity.key")
    alice.start(env={"CREDENTIALS_DIRECTORY": credentials})
    assert changes_nothing(alice, "init", "--if-missing")["public_key"] == alice.public_key


def test_ensure_adds_a_peer_and_then_removes_what_is_left_out(alice, bob, psk):
    options = ["--address", "a.example", "--address", "b.example", "--pool", 3, "--psk-file", "-"]
    options += ["--require-post-quantum", "--wireguard", WIREGUARD_KEY]
    alice.start()
    assert not changes_once(alice, *ensure(bob, *options), input=psk)["wipes_keys"]
    ensured = alice.peer_file("bob").read_text()
    alice.cli("peer", "remove", "bob")
    alice.cli("peer", "add", "bob", bob.public_key, *options, input=psk)
    assert alice.peer_file("bob").read_text() == ensured

    assert changes_once(alice, *ensure(bob))["wipes_keys"]
    assert alice.peer_file("bob").read_text() == f'[peers.bob]\npublic_key = "{bob.public_key}"\n'
    assert [file.name for file in alice.peer_file("bob").parent.iterdir()] == ["bob.toml"]
    alice.wait_for(pool_target=0, psk_id=None, wireguard_key=None)


def test_ensure_keeps_what_it_has_no_option_for_in_the_main_file(alice, bob):
    own = f'[peers.bob] # site\npublic_key = "{bob.public_key}"\nrotate = "1h" # metered'
    alice.configure(own, 'address = "B.example"', "pool = 0", "require_post_quantum = false")
    changes_nothing(alice, *ensure(bob, "--address", "b.example:7423"))
    changes_once(alice, *ensure(bob))
    assert alice.config.read_text().endswith(f"{own}\npool = 0\nrequire_post_quantum = false\n")
    assert not alice.peer_file("bob").exists()


def test_a_repeat_keeps_a_renewed_psk_and_a_new_identity(alice, bob, psk):
    keys, command = link(alice, bob, psk=psk), ensure_linked(bob)
    renewed = renew_psk(alice, bob)
    change_identity(bob, alice)
    changes_nothing(alice, *command, input=psk)
    assert not changes_once(alice, *ensure_linked(bob), input=psk)["wipes_keys"]
    assert alice.status()["psk_id"] == renewed
    keys.check_on_a_new_link()


def test_another_psk_wipes_the_keys_and_says_so(alice, bob, psk):
    keys = link(alice, bob, psk=psk)
    dry = alice.cli(*ensure_linked(bob), "--dry-run", input=(new := alice.out("genpsk")))
    assert "would wipe the keys of bob" in dry.stderr and new not in dry.stderr and not dry.stdout
    assert changes_once(alice, *ensure_linked(bob), input=new)["wipes_keys"]
    keys.check_wiped(alice)


def test_ensure_takes_over_a_joined_pair_and_keeps_its_keys_and_psk(running):
    alice, bob = running
    enrol(alice, bob)
    key, joined_psk, command = same_key(alice, bob), alice.status()["psk_id"], ensure(bob)
    assert not changes_once(alice, *command)["wipes_keys"]
    change_identity(bob, alice)
    changes_nothing(alice, *command)
    assert alice.status()["psk_id"] == joined_psk
    assert alice.get("--id", key["id"])["key"] == key["key"]


@pytest.mark.parametrize("change", ["a new peer", "pool", "psk", "public key"])
def test_ensure_reloads_a_daemon_that_has_missed_the_change(alice, bob, host, psk, change):
    if change != "a new peer":
        alice.cli(*ensure(bob, "--psk-file", "-"), input=psk)
    alice.start()
    psk = alice.out("genpsk") if change == "psk" else psk
    bob.public_key = host("carol").public_key if change == "public key" else bob.public_key
    pool = 4 if change == "pool" else 0
    command = ensure(bob, "--psk-file", "-", "--pool", pool)
    alice.cli(*command, "--socket", alice.folder / "nobody.sock", input=psk)
    wipes = changes_once(alice, *command, input=psk)["wipes_keys"]
    assert wipes == (change in ("psk", "public key"))
    alice.wait_for(pool_target=pool, psk_id=psk_id(psk), public_key=bob.public_key)


def test_a_change_that_status_does_not_show_is_reloaded_after_a_kill(running):
    alice, bob = running
    bob.add_peer(alice, dial=False)
    alice.add_peer(bob, address="127.0.0.1:9")
    command = ensure(bob, "--address", "127.0.0.1:9", "--address", bob.address)
    alice.cli(*command, "--socket", alice.folder / "nobody.sock")
    (alice.folder / ".treekey.lock").touch()  # as a killed command leaves it
    changes_once(alice, *command)
    wait_until_linked(alice, bob)


def test_a_repeat_fails_for_as_long_as_the_reload_does(running):
    alice, bob = running
    alice.add_peer(bob, address="127.0.0.1:9")
    sound = alice.config.read_text()
    alice.config.write_text(sound.replace(alice.address, "127.0.0.1:9"))
    command = ensure(bob, "--address", "127.0.0.1:9", "--address", bob.address)
    for options in ["--dry-run"], [], ["--dry-run"], []:
        assert "listen has changed" in alice.cli(*command, *options, status=2).stderr
    alice.config.write_text(sound)
    changes_once(alice, *command)


def test_set_with_the_present_values_changes_nothing(alice, bob, psk):
    link(alice, bob, psk=psk)
    for options in ["--pool", 0], ["--no-wireguard"], ["--no-next"], ["--adopt"]:
        changes_nothing(alice, "peer", "set", "bob", *options)
    changes_nothing(alice, "peer", "set", "bob", "--psk-file", "-", input=psk)


def test_no_psk_ends_a_renewed_psk_too(alice, bob, psk):
    keys = link(alice, bob, psk=psk)
    renew_psk(alice, bob)
    for one, other in (alice, bob), (bob, alice):
        assert changes(one, "peer", "set", other.name, "--no-psk")["wipes_keys"]
        assert not list(one.folder.glob("peers.d/*.psk"))
    keys.check_wiped(alice)
    same_key(alice, bob)
    assert alice.status()["psk_id"] is None
    changes_nothing(alice, "peer", "set", "bob", "--no-psk")
    refused = alice.cli("peer", "set", "bob", "--no-psk", "--psk-file", "-", input=psk, status=2)
    assert "leave out --psk-file" in refused.stderr


def test_no_psk_on_a_joined_pair_names_a_remedy_that_works(running):
    alice, bob = running
    enrol(alice, bob)
    remedy = alice.cli("peer", "set", "bob", "--no-psk", status=1).stderr.split('"')[1]
    alice.cli(*remedy.split()[2:])
    changes(alice, "peer", "set", "bob", "--no-psk")
    assert alice.status()["psk_id"] is None


def test_remove_if_exists(alice, bob, psk):
    keys = link(alice, bob, psk=psk)
    assert changes_once(alice, "peer", "remove", "bob", "--if-exists")["wipes_keys"]
    keys.check_wiped(alice)
    alice.cli("peer", "remove", "bob", status=5)
    alice.configure(f'[peers.bob]\npublic_key = "{bob.public_key}"')
    assert "is defined at" in alice.cli("peer", "remove", "bob", "--if-exists", status=2).stderr


def test_remove_if_exists_finishes_a_removal_that_was_cut_short(alice, bob, psk):
    keys = link(alice, bob, psk=psk)
    alice.peer_file("bob").unlink()
    assert changes_once(alice, "peer", "remove", "bob", "--if-exists")["wipes_keys"]
    keys.check_wiped(alice)
    assert not list(alice.folder.glob("peers.d/*"))


def test_parallel_ensures_of_one_peer_make_one_change(alice, bob):
    commands = [alice.spawn(*ensure(bob, "--pool", 2, "--json")) for _ in range(6)]
    results = [json.loads(command.communicate()[0]) for command in commands]
    assert [result["changed"] for result in results].count(True) == 1


def test_the_fingerprints_tell_the_file_from_the_psk_in_use(alice, bob, psk):
    def fingerprints(one, other):
        entry = one.listed(other.name)
        return entry["configured_psk_fingerprint"], entry["psk_fingerprint"]

    link(alice, bob, psk=psk)
    (command,) = code_blocks(section("docs/guides/automation.md", "Finding drift in a PSK"), "sh")
    command = command.replace("bob.psk", str(alice.folder / "peers.d/bob.psk"))
    of_file = subprocess.check_output(["sh", "-ec", command], cwd=ROOT, text=True).strip()
    assert fingerprints(alice, bob) == fingerprints(bob, alice) == (of_file, of_file)
    renewed = renew_psk(alice, bob)
    eventually(lambda: fingerprints(alice, bob) == fingerprints(bob, alice) == (of_file, renewed))
    alice.cli("peer", "set", "bob", "--adopt")
    assert fingerprints(alice, bob) == (renewed, renewed)


def test_init_if_missing_prints_the_identity_that_the_daemon_has_as_a_credential(alice, bob):
    alice.start(env={"CREDENTIALS_DIRECTORY": bob.folder})
    assert changes_nothing(alice, "init", "--if-missing")["public_key"] == bob.public_key


@pytest.mark.parametrize("removes", [True, False])
def test_a_repeat_deletes_the_psk_that_a_killed_command_left(alice, bob, psk, removes):
    command = ("peer", "remove", "bob", "--if-exists") if removes else ensure(bob)
    alice.add_peer(bob, psk=psk, dial=False)
    copy = alice.folder / "peers.d/bob.psk"
    content = copy.read_bytes()
    alice.cli(*command)
    copy.write_bytes(content)
    (alice.folder / ".treekey.lock").touch()
    changes_once(alice, *command)
    assert not copy.exists()


def test_a_repeat_says_that_a_missed_require_post_quantum_wipes_the_keys(alice, bob, psk):
    link(alice, bob, psk=psk)
    with alice.peer_file("bob").open("a") as file:
        file.write("require_post_quantum = true\n")
    command = *ensure_linked(bob), "--require-post-quantum"
    assert changes_once(alice, *command, input=psk)["wipes_keys"]


def test_a_dry_run_foresees_that_the_peers_own_psk_fails_the_reload(alice, bob, psk):
    link(alice, bob, psk=psk)
    (alice.folder / "peers.d/bob.psk").chmod(0o644)
    for options in ["--dry-run"], []:
        failed = alice.cli("peer", "set", "bob", "--pool", 3, *options, status=2)
        assert "open to other users" in failed.stderr


def test_a_dry_run_of_a_switch_sees_a_next_identity_that_the_daemon_has_not_read(paired, host):
    alice, bob = paired
    bob.stop()  # or he could store the next identity between the switch's reload and its check
    host("spare").identity_file.rename(alice.next_identity_file)
    assert "bob" in alice.cli("identity", "switch", "--dry-run", status=1).stderr
    assert changes(alice, "identity", "switch", "--force")["waiting_for"] == ["bob"]


def test_the_guides_script_pairs_two_hosts_and_then_changes_nothing(running, tmp_path):
    alice, bob = running
    guide = section("docs/guides/automation.md", "A script that pairs two hosts")
    (script,) = code_blocks(guide, "sh")
    stand_ins = """ssh() { h=${1%.example}; shift 2; TREEKEY_CONFIG=$h/treekeyd.toml "$@"; }
        systemctl() { :; }
        """
    script = stand_ins + script.replace("--address alice.example", f"--address {alice.address}")
    options = {"cwd": tmp_path, "env": environment(PATH=f"{BIN}:/usr/bin"), "timeout": PATIENCE}
    subprocess.run(["bash", "-c", script], check=True, **options)
    key = same_key(alice, bob)
    with untouched(alice), untouched(bob):
        subprocess.run(["bash", "-c", script], check=True, **options)
    assert same_key(alice, bob) == key and alice.status()["psk_id"]
