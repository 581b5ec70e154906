"""treekey invite and treekey join, when all goes well."""

import base64
import contextlib
import datetime
import json
import re
import subprocess
import time

import pytest
import tokens
from changes import (
    HandedOut,
    change_identity,
    client,
    holds,
    link,
    renew_psk,
    state_of,
)
from hosts import PATIENCE, eventually, need_root, run, same_key
from invitations import (
    REFUSED,
    Temporary,
    check_joined,
    enrol,
    files_of,
    invite,
    join,
    peers_listed,
    reveals,
    suggesting,
    traces_of,
)
from namespaces import namespace


def test_one_pipe_pairs_two_hosts(running):
    alice, bob = running
    inviting = alice.spawn("invite", "bob", "--address", alice.address)
    joining = bob.spawn("join", "alice", "--timeout", PATIENCE, stdin=inviting.stdout)
    printed, said = joining.communicate(timeout=PATIENCE)
    assert (inviting.wait(PATIENCE), joining.returncode) == (0, 0), said
    assert printed == (
        f"joined alice, whose public key is {alice.public_key}; the link is post-quantum\n"
    )
    assert "history" not in said and bob.status()["key_id"]
    HandedOut(alice, bob).check_on_a_new_link()
    line = f"bob: has joined from 127.0.0.1(:\\d+)? with the public key {re.escape(bob.public_key)}"
    assert len(re.findall(line, alice.log)) == 1
    assert not re.search("(warning|error): (?!runtime_dir)", alice.log + bob.log)


def test_the_json_and_the_token_say_what_was_asked_for(running):
    alice, bob = running
    addresses = "--address", "127.0.0.1", "--address", "[::1]:9", "--address", "a.example"
    for arguments, seconds in ([], 3600), (["--expires", "365d"], 365 * 86400):
        before = time.time()
        result = alice.cli("invite", "bob", *addresses, *arguments, "--json")
        printed = json.loads(result.stdout)
        token = tokens.decode(printed["token"])
        assert before - 1 <= token.expires - seconds <= time.time() + 1
        expiry = datetime.datetime.fromtimestamp(token.expires, datetime.timezone.utc)
        assert printed == {
            "token": printed["token"],
            "expires": f"{expiry:%Y-%m-%dT%H:%M:%SZ}",
            "changed": True,
        }
    expected = [alice.address, "[::1]:9", f"a.example:{alice.port}"]
    assert [address.decode() for address in token.addresses] == expected
    assert all(text in result.stderr for text in (*expected, printed["expires"]))
    assert token.public_key == base64.b64decode(alice.public_key)

    result = join(bob, printed["token"], "alice", "--address", alice.address, "--json")
    assert json.loads(result.stdout) == {
        "name": "alice",
        "public_key": alice.public_key,
        "joined": True,
        "post_quantum": True,
        "changed": True,
    }
    assert bob.listed("alice")["addresses"] == [alice.address]
    assert alice.listed("bob")["addresses"] == []


def test_an_open_invitation_shows_as_invited_until_it_is_withdrawn(running):
    alice, bob = running
    token = invite(alice, "bob")
    invitation = Temporary(token).id
    assert alice.peer_file("bob").read_text() == f'[peers.bob]\ninvitation = "{invitation}"\n'
    expected = {"state": "invited", "public_key": "", "joining": True, "join_refused": False}
    assert alice.status().items() >= (expected | {"key_id": None, "last_error": None}).items()
    with client(alice) as calls:
        (peer,) = calls.status().peers
    assert {name: getattr(peer, name) for name in expected} == expected
    assert alice.listed("bob").items() >= {"invitation": invitation, "public_key": ""}.items()
    assert alice.out("status").splitlines()[1].split()[:2] == ["bob", "invited"]
    assert 'treekey_peer_up{peer="bob"} 0' in alice.out("status", "--prometheus")
    assert "invite" in alice.out("peer", "list")
    assert "join" in alice.cli("get", "--timeout", 0.1, status=4).stderr

    alice.cli("peer", "remove", "bob")
    assert not alice.peer_file("bob").exists() and not list(alice.state_dir.iterdir())
    assert REFUSED in join(bob, token, "alice", status=1).stderr


@pytest.mark.parametrize("first", ["inviter", "joiner"])
def test_with_no_daemon_the_pairing_finishes_when_both_start(alice, bob, first):
    invited = alice.cli("invite", "bob", "--address", alice.address)
    token = invited.stdout.strip()
    joined = join(bob, token, "alice", "--json")
    assert json.loads(joined.stdout).items() >= {"name": "alice", "joined": False}.items()
    assert all("treekeyd" in result.stderr for result in (invited, joined))

    temporary = Temporary(token)
    assert holds(state_of(alice), temporary.psk) and holds(state_of(bob), temporary.psk)
    assert holds(state_of(bob), temporary.identity)
    assert not holds(traces_of(alice), temporary.identity)
    assert not reveals(traces_of(alice) + traces_of(bob), token)
    for file in alice.state_file("bob"), bob.state_file("alice"):
        assert file.stat().st_mode & 0o777 == 0o600

    early, late = (alice, bob) if first == "inviter" else (bob, alice)
    early.start().power_off()
    assert early.start().status()["joining"]
    late.start()
    check_joined(alice, bob, token)


def test_a_joined_pair_outlives_a_kill_and_a_reboot_of_each_host(running):
    alice, bob = running
    token = enrol(alice, bob)
    keys, files = HandedOut(alice, bob), files_of(alice) | files_of(bob)
    for host in alice, bob:
        host.kill()
        host.start()
    keys.check_on_a_new_link()
    for host in alice, bob:
        host.power_off()
        host.start()
    check_joined(alice, bob, token)
    assert files_of(alice) | files_of(bob) == files


def test_each_pair_of_a_hub_gets_its_own_psk_and_the_options_given(running, host):
    alice, bob = running
    enrol(alice, bob, "--pool", 3, "--require-post-quantum")
    keys = HandedOut(alice, bob)
    enrol(alice, host("carol.example").start())
    assert alice.status("bob")["psk_id"] != alice.status("carol.example")["psk_id"]
    for one, other in (alice, bob), (bob, alice):
        entry = one.listed(other.name)
        assert entry["psk"] and entry["require_post_quantum"] and entry["pool"] == 3
        assert entry["public_key"] == other.public_key and entry["config_outdated"] is False
        one.wait_for(other.name, pool=3)
    keys.check()


def test_joining_again_changes_nothing_whatever_the_link_does(running):
    alice, bob = running
    token = enrol(alice, bob)
    keys, files = HandedOut(alice, bob), files_of(bob)
    for arguments in ["alice"], ["alice", "--replace"], ["alice", "--pool", 5], []:
        assert alice.public_key in join(bob, token, *arguments).stdout
    keys.check()
    for host in alice, bob:
        host.stop()
        assert json.loads(join(bob, token, "alice", "--json").stdout)["joined"]
    assert files_of(bob) == files


def test_inviting_again_replaces_the_token_and_keeps_the_settings(running):
    alice, bob = running
    old = invite(alice, "bob", "--pool", 2)
    entry = alice.peer_file("bob")
    entry.write_text(f'# the branch office\n{entry.read_text()}keep = "1h" # for the backups\n')
    before = entry.read_text()
    new = invite(alice, "bob")
    assert entry.read_text() == before.replace(Temporary(old).id, Temporary(new).id) != before
    assert not holds(state_of(alice), Temporary(old).psk)
    assert REFUSED in join(bob, old, "alice", status=1).stderr
    join(bob, new, "alice")
    check_joined(alice, bob, new)


def test_a_new_token_replaces_an_unfinished_join(alice, bob, host):
    join(bob, invite(host("carol"), "bob"), "alice", "--pool", 2)
    taken = join(bob, suggesting("alice", invite(alice, "bob")), status=2)
    assert "--replace" in taken.stderr
    join(bob, invite(alice, "bob"), "alice")
    token = suggesting("alice", invite(alice, "bob"))
    join(bob, token)
    entry = bob.listed("alice")
    assert (entry["invitation"], entry["pool"]) == (Temporary(token).id, 2)
    bob.cli("peer", "set", "alice", "--address", alice.address)
    check_joined(alice.start(), bob.start(), token)


def test_replace_pairs_a_reinstalled_joiner_and_cuts_off_the_old_one(running, host):
    alice, bob = running
    enrol(alice, bob)
    keys, files = HandedOut(alice, bob), files_of(alice)
    refusal = alice.cli("invite", "bob", "--address", alice.address, status=2)
    assert "--replace" in refusal.stderr and refusal.stdout == "" and files_of(alice) == files

    token = invite(alice, "bob", "--replace")
    assert alice.status().items() >= {"state": "invited", "public_key": ""}.items()
    keys.check_wiped(alice)
    reinstalled = host("reinstalled").start()
    join(reinstalled, token, "alice")
    assert alice.wait_for(state="up")["public_key"] == reinstalled.public_key
    assert bob.status()["state"] != "up"


def test_a_watch_follows_a_pair_through_a_new_token_and_a_replacement(running, tmp_path):
    alice, bob = running
    enrol(alice, bob)
    files = [tmp_path / f"{each.name}.key" for each in running]
    watchers = [alice.spawn("watch", "--out", files[0]), bob.spawn("watch", "--out", files[1])]

    def watchers_have_the_current_key():
        assert [watcher.poll() for watcher in watchers] == [None, None]
        key = same_key(alice, bob)["key"]
        with contextlib.suppress(FileNotFoundError):
            return all(file.read_text().strip() == key for file in files)
        return False

    eventually(watchers_have_the_current_key)
    invite(alice, "bob", "--replace")
    join(bob, invite(alice, "bob"), "alice", "--replace")
    eventually(watchers_have_the_current_key)
    withdrawn = invite(alice, "carol")
    alice.cli("peer", "remove", "carol")
    assert REFUSED in join(bob, withdrawn, "alice", "--replace", status=1).stderr
    alice.out("rotate", "--timeout", PATIENCE)
    eventually(watchers_have_the_current_key)


@pytest.mark.parametrize("file", ["peers.d/{}.toml", "peers.d/site.toml", "treekeyd.toml"])
def test_replace_takes_out_the_credentials_and_keeps_the_rest(alice, bob, host, psk, file):
    keys, entries = link(alice, bob, "pool = 2 # for mail", 'keep = "1h"', psk=psk), {}
    spare_key, spare_psk = host("spare").public_key, alice.out("genpsk")
    for one, other in (alice, bob), (bob, alice):
        nexts = "--next-public-key", spare_key, "--next-psk-file", "-"
        one.cli("peer", "set", other.name, *nexts, input=spare_psk)
        text = one.peer_file(other.name).read_text()
        one.peer_file(other.name).unlink()
        entries[one] = one.folder / file.format(other.name)
        with entries[one].open("a") as entry:
            entry.write(f"# the other office\n{text}")
        one.cli("reload")

    def other_lines(host):
        changing = r"(next_)?(public_key|psk_file) =|invitation =|address ="
        return [x for x in entries[host].read_text().splitlines() if not re.match(changing, x)]

    before, addresses = {one: other_lines(one) for one in entries}, alice.listed("bob")["addresses"]
    assert "--replace" in alice.cli("invite", "bob", "--address", alice.address, status=2).stderr
    token = invite(alice, "bob", "--replace")
    assert "--replace" in join(bob, token, "alice", status=2).stderr
    join(bob, token, "alice", "--replace")
    check_joined(alice, bob, token)
    for one in alice, bob:
        assert other_lines(one) == before[one]
        assert not re.search("public_key|psk_file", entries[one].read_text())
        assert not holds(traces_of(one), psk) and not holds(traces_of(one), spare_psk)
        assert set((one.folder / "peers.d").iterdir()) <= {entries[one]}
        keys.check_wiped(one)
    assert alice.listed("bob")["addresses"] == addresses == [bob.address]


def test_replace_merges_the_addresses_and_leaves_a_psk_that_is_not_its_copy(alice, bob, host, psk):
    bob.add_peer(alice, address="old.example:1", psk=psk)
    bob.add_peer(host("carol"), 'psk_file = "peers.d/alice.psk"')
    for _ in range(2):
        join(bob, invite(alice, "bob"), "alice", "--replace")
        assert sorted(bob.listed("alice")["addresses"]) == [alice.address, "old.example:1"]
    run("treekeyd", "--check", "-c", bob.config)


def test_a_joined_pair_changes_its_credentials_like_any_other(running):
    alice, bob = running
    token = enrol(alice, bob)
    keys = HandedOut(alice, bob)
    change_identity(alice, bob)
    change_identity(bob, alice)
    renew_psk(bob, alice)
    for host in alice, bob:
        host.kill()
        host.start()
    keys.check_on_a_new_link()
    check_joined(alice, bob, token)
    files = files_of(bob)
    assert alice.public_key in join(bob, token, "alice").stdout and files_of(bob) == files


def test_adopt_makes_the_pair_independent_of_state_dir(running):
    alice, bob = running
    enrol(alice, bob)
    keys, psk_in_use = HandedOut(alice, bob), alice.status()["psk_id"]
    for one, other in (alice, bob), (bob, alice):
        assert "wipes" not in one.cli("peer", "set", other.name, "--adopt").stderr
        entry = one.peer_file(other.name).read_text()
        assert other.public_key in entry and "psk_file" in entry and "invitation" not in entry
        assert one.listed(other.name)["invitation"] is None
        keys.check_on_a_new_link()
        one.kill()
        one.state_file(other.name).unlink(missing_ok=True)
        assert one.start().status()["psk_id"] == psk_in_use
    keys.check_on_a_new_link()


def test_a_public_key_replaces_an_invitation_and_leaves_the_psk(running, host):
    alice, bob = running
    token = enrol(alice, bob)
    keys, carol, psk_in_use = HandedOut(alice, bob), host("carol"), alice.status()["psk_id"]
    said = alice.cli("peer", "set", "bob", "--public-key", carol.public_key).stderr
    assert "wipes" in said and "the PSK from the join stays in use" in said
    assert "invitation" not in alice.peer_file("bob").read_text()
    assert alice.status().items() >= {"public_key": carol.public_key, "psk_id": psk_in_use}.items()
    keys.check_wiped(alice)
    assert REFUSED in join(carol.start(), token, "alice", status=1).stderr


def test_a_join_goes_on_to_an_address_that_works_over_ipv6(host, bob):
    alice = host("alice", listen="[::1]").start()
    closed = f"127.0.0.1:{alice.port}"
    token = invite(alice, "bob", "--address", "[::1]", address=closed)
    join(bob.start(), token, "alice")
    check_joined(alice, bob, token)
    assert bob.listed("alice")["addresses"] == [closed, alice.address]
    assert "has joined from ::1 " in alice.log


def test_the_token_needs_an_address_at_which_the_host_listens(alice):
    settings = alice.config.read_text()

    def listen(value):
        alice.config.write_text(settings.replace(f'["{alice.address}"]', value))

    for wildcard in "0.0.0.0", "[::]:7000":
        alice.cli("invite", "bob", "--address", wildcard, status=2)
    listen("[]")
    assert "listen" in alice.cli("invite", "bob", "--address", "a.example:1", status=2).stderr
    listen('"127.0.0.1:0"')
    for arguments in [], ["--address", "a.example"]:
        assert "--address" in alice.cli("invite", "bob", *arguments, status=2).stderr
    assert peers_listed(alice) == []
    assert tokens.decode(invite(alice, "bob", address="a.example:1")).addresses == (b"a.example:1",)


class Machine:
    """A host name, a network and a /run of its own. Commands under `prefix` run there."""

    def __init__(self, stack, name):
        net, uts, mount = (
            stack.enter_context(namespace(f"--{x}")) for x in ("net", "uts", "mount")
        )
        self.prefix, self.pid = net + uts + mount, net[-1]
        self.shell(f"hostname {name}", "ip link set lo up", "mount -t tmpfs tmpfs /run")

    def shell(self, *lines):
        subprocess.run([*self.prefix, "sh", "-ec", "\n".join(lines)], check=True)

    def add_interface(self, name, *addresses, state="up"):
        self.shell(
            f"ip link add {name} type veth peer name {name}-end",
            *(f"ip address add {address} dev {name} nodad 2>/dev/null" for address in addresses),
            f"ip link set {name}-end up; ip link set {name} {state}",
        )


@pytest.fixture
def machine():
    need_root()
    with contextlib.ExitStack() as stack:
        yield lambda name: Machine(stack, name)


def offered(host, where):
    result = host.cli("invite", "bob", prefix=where.prefix)
    addresses = [address.decode() for address in tokens.decode(result.stdout.strip()).addresses]
    assert all(address in result.stderr for address in addresses)
    return addresses


def test_two_new_hosts_pair_with_no_option_at_all(host, machine):
    alice, bob = host("alice", init=False), host("bob", init=False)
    here, there = machine("alice.invalid"), machine("bob.invalid")
    here.add_interface("wire", "192.0.2.1/24")
    here.shell(f"ip link set wire-end netns {there.pid}")
    there.shell("ip address add 192.0.2.2/24 dev wire-end", "ip link set wire-end up")
    token = alice.out("invite", "bob", prefix=here.prefix)
    join(bob, token, prefix=there.prefix)
    for one, where in (alice, here), (bob, there):
        one.public_key = one.out("pubkey")
        one.start(prefix=where.prefix)
    check_joined(alice, bob, token)
    assert bob.listed("alice")["addresses"] == ["alice.invalid:7423", "192.0.2.1:7423"]
    assert "bob: has joined from 192.0.2.2" in alice.log


def test_the_default_addresses_are_those_that_another_host_could_dial(host, machine):
    alice, here = host("alice", listen="[::]"), machine("alice.invalid")
    here.add_interface("lan", "10.0.0.1/24", "fd00::1/64", "169.254.0.1/16", "fe80::1/64")
    here.add_interface("wan", "198.51.100.1/24", "2001:db8::1/64")
    here.add_interface("off", "203.0.113.1/24", state="down")
    here.add_interface("tunnel", "10.9.0.1/24")
    bind = "import socket; socket.socket(socket.AF_UNIX).bind('/run/wireguard/tunnel.sock')"
    here.shell("mkdir /run/wireguard", f'/usr/bin/python3 -c "{bind}"')
    settings = alice.config.read_text()

    def hosts_offered(listen):
        alice.config.write_text(settings.replace(alice.address, f"{listen}:7000"))
        return [address.removesuffix(":7000") for address in offered(alice, here)]

    name, *addresses = hosts_offered("[::]")
    assert name == "alice.invalid" and len(addresses) == 4
    assert set(addresses[:2]) == {"198.51.100.1", "[2001:db8::1]"}
    assert set(addresses[2:]) == {"10.0.0.1", "[fd00::1]"}
    assert hosts_offered("0.0.0.0") == [name, "198.51.100.1", "10.0.0.1"]
    assert hosts_offered("10.0.0.1") == ["10.0.0.1"]  # the name may stand for another address
    assert hosts_offered("127.0.0.1") == ["127.0.0.1"]
    here.add_interface("many", *(f"10.1.{number}.1/24" for number in range(20)))
    crowded = hosts_offered("0.0.0.0")
    assert len(crowded) == 16 and crowded[:2] == [name, "198.51.100.1"]
