"""treekey peer renew-psk, and a peer's next_psk_file."""

import base64
import shutil

import pytest
from changes import (
    RESTORED,
    HandedOut,
    adopted_psk,
    back_up,
    change_identity,
    holds,
    link,
    new_link,
    pair_anew,
    psk_id,
    read_only,
    renew_psk,
    restore,
    state_of,
    wait_for_error,
    wait_until_known,
    wait_until_linked,
    write_identity,
)
from hosts import PATIENCE, eventually, same_key, stored_roots
from users import OWNER, as_user

RENEW = "peer", "renew-psk", "bob", "--timeout", PATIENCE

either_dials = pytest.mark.parametrize("dialling", [True, False], ids=["dialling", "listening"])
either_running = pytest.mark.parametrize("running", [True, False], ids=["running", "stopped"])


@pytest.fixture
def next_psk(alice):
    return alice.out("genpsk")


@pytest.fixture
def keys(alice, bob, psk):
    """Links alice and bob under the PSK, with alice dialling."""
    return link(alice, bob, psk=psk)


def declare(host, peer, psk):
    return host.cli("peer", "set", peer.name, "--next-psk-file", "-", input=psk)


def settled_psk_id(a, b, old):
    """Waits until both hosts have moved from the old PSK to one new PSK, and returns its ID."""

    def settled():
        statuses = a.status(b.name), b.status(a.name)
        if any(each["renewing_psk"] or each["next_psk_id"] for each in statuses):
            return None
        ours, theirs = (each["psk_id"] for each in statuses)
        return ours if ours == theirs != psk_id(old) else None

    return eventually(settled, "a new PSK on both hosts")


@either_dials
@pytest.mark.parametrize("leading", [True, False], ids=["leader", "follower"])
def test_a_renewal_returns_once_a_key_is_made_under_the_new_psk(by_role, psk, leading, dialling):
    asker, other = by_role if leading else by_role[::-1]
    keys = link(*((asker, other) if dialling else (other, asker)), "pool = 4", psk=psk)
    before = asker.status()
    assert before["psk_id"] == other.status()["psk_id"] == psk_id(psk)
    new_id = renew_psk(asker, other)
    done = {"psk_id": new_id, "next_psk_id": None, "config_outdated": True}
    for one, peer in (asker, other), (other, asker):
        status = one.status()
        assert done.items() <= status.items() and status["key_id"] != before["key_id"]
        assert not status["renewing_psk"] and status["change_error"] is None
        assert done.items() <= one.listed(peer.name).items()
        assert f"treekey peer set {peer.name} --adopt" in one.out("status")
    keys.check_on_a_new_link()


def test_the_log_names_each_psk_by_its_id_alone(alice, bob, keys, psk, next_psk):
    renew_psk(alice, bob)
    renewed = adopted_psk(bob, alice)
    shown = [declare(*way, next_psk) for way in ((alice, bob), (bob, alice))]
    settled_psk_id(alice, bob, renewed)
    for command in ["status"], ["status", "--json"], ["peer", "list"], ["peer", "list", "--json"]:
        shown.append(alice.cli(*command))
    everything = alice.log + bob.log + "".join(each.stdout + each.stderr for each in shown)
    assert not any(holds(everything.encode(), each) for each in (psk, renewed, next_psk))
    for host in alice, bob:
        assert psk_id(renewed) in host.log and psk_id(next_psk) in host.log
    keys.check()


def test_both_hosts_renew_and_switch_at_once(alice, bob, keys, psk):
    next_keys = {host: host.out("identity", "next") for host in (alice, bob)}
    for host in alice, bob:
        wait_until_known(host)
    commands = [alice.spawn(*RENEW), bob.spawn("peer", "renew-psk", "alice", "--timeout", PATIENCE)]
    commands += [host.spawn("identity", "switch") for host in (alice, bob)]
    keys.add()
    assert [command.wait(PATIENCE) for command in commands] == [0] * 4
    settled_psk_id(alice, bob, psk)
    alice.wait_for(public_key=next_keys[bob])
    bob.wait_for(public_key=next_keys[alice])
    keys.check_on_a_new_link()


@pytest.mark.parametrize("ending", ["stop", "kill", "power_off"])
def test_a_renewal_that_timed_out_goes_on_across_restarts(alice, bob, keys, psk, ending):
    def restart(host):
        getattr(host, ending)()
        if ending == "power_off":
            keys.forget(host)
        host.start()

    bob.stop()
    alice.cli("peer", "renew-psk", "bob", "--timeout", "0.1", status=4)
    bob_away = {"renewing_psk": True, "psk_id": psk_id(psk), "next_psk_id": None}
    assert bob_away.items() <= alice.status().items() and "PSK" in alice.out("status")
    alice.stop()
    assert bob_away.items() <= alice.start().status().items()
    bob.start()
    restart(alice)
    new_id = settled_psk_id(alice, bob, psk)
    for host in bob, alice:
        wait_until_linked(alice, bob)
        keys.add()
        restart(host)
        assert host.status()["psk_id"] == new_id
    keys.check_on_a_new_link()


def test_a_renewal_is_refused_with_no_daemon_no_peer_or_no_psk(alice, bob):
    alice.cli(*RENEW, status=3)
    keys = link(alice, bob)
    alice.cli("peer", "renew-psk", "carol", status=5)
    assert "--next-psk-file" in alice.cli(*RENEW, status=2).stderr
    status = alice.status()
    assert (status["psk_id"], status["renewing_psk"]) == (None, False)
    assert not list(alice.state_dir.iterdir())
    keys.check()


def test_a_weak_psk_is_not_renewed_but_a_declared_one_replaces_it(alice, bob, next_psk):
    weak = base64.b64encode(bytes(32)).decode()
    for host in alice, bob:
        (host.folder / "weak.psk").touch(0o600)
        (host.folder / "weak.psk").write_text(weak)
    keys = link(alice, bob, 'psk_file = "weak.psk"')
    assert "no secret" in alice.cli(*RENEW, status=2).stderr
    for way in (alice, bob), (bob, alice):
        declare(*way, next_psk)
    for host in alice, bob:
        host.wait_for(psk_id=psk_id(next_psk), weak_psk=False, post_quantum=True)
    keys.check_on_a_new_link()


def test_a_declared_psk_stands_in_the_way_of_a_renewal(alice, bob, keys, psk, next_psk):
    entry = bob.peer_file("alice").read_text()
    declare(bob, alice, next_psk)
    assert "next_psk_file" in bob.cli("peer", "renew-psk", "alice", status=2).stderr
    alice.cli(*RENEW, status=1)
    assert alice.status()["change_error"] and alice.status()["psk_id"] == psk_id(psk)
    bob.cli("peer", "set", "alice", "--no-next")
    assert bob.peer_file("alice").read_text() == entry and bob.status()["next_psk_id"] is None
    assert not (bob.folder / "peers.d/alice.psk.next").exists()
    assert renew_psk(alice, bob) != psk_id(next_psk)
    assert alice.status()["change_error"] is None
    keys.check()


def test_only_root_and_the_daemons_user_may_renew(guarded, psk):
    alice, bob = guarded
    keys = HandedOut(alice, bob)
    for way in (alice, bob), (bob, alice):
        declare(*way, psk)
    alice.wait_for(psk_id=psk_id(psk))
    for rules in [], ['users = ["nobody"]']:
        alice.grant(*rules)
        assert "denied" in alice.cli(*RENEW, status=3, **as_user("nobody")).stderr
        status = alice.status()
        assert (status["psk_id"], status["renewing_psk"]) == (psk_id(psk), False)
    alice.cli(*RENEW, **as_user(OWNER))
    assert psk_id(adopted_psk(alice, bob)) == settled_psk_id(alice, bob, psk)
    assert (alice.folder / "peers.d/bob.psk").owner() == OWNER
    keys.check()


@pytest.mark.parametrize("writable", [True, False], ids=["writable", "read-only"])
def test_a_declared_psk_applies_once_both_hosts_have_it(alice, bob, psk, next_psk, writable):
    prefix = [] if writable else read_only(alice)
    keys = link(alice, bob, psk=psk, prefix=prefix)
    assert "wipes" not in declare(alice, bob, next_psk).stderr
    copy = alice.folder / "peers.d/bob.psk.next"
    assert copy.read_text().strip() == next_psk and copy.stat().st_mode & 0o777 == 0o600
    keys.check_on_a_new_link()
    pending = {"psk_id": psk_id(psk), "next_psk_id": psk_id(next_psk)}
    assert pending.items() <= alice.status().items()
    assert pending.items() <= alice.listed("bob").items()
    assert psk_id(next_psk) in alice.out("status")

    declare(bob, alice, next_psk)
    assert settled_psk_id(alice, bob, psk) == psk_id(next_psk)
    keys.add()
    alice.kill()
    alice.start(prefix=prefix)
    keys.check_on_a_new_link()
    assert alice.state_file("bob").exists() == writable

    said = alice.cli("peer", "set", "bob", "--psk-file", "-", input=next_psk).stderr
    assert "wipes" not in said and "next_psk_file" not in alice.peer_file("bob").read_text()
    alice.wait_for(psk_id=psk_id(next_psk), next_psk_id=None, config_outdated=False)
    keys.check_on_a_new_link()


def test_hosts_that_declare_different_psks_stay_on_the_old_one(alice, bob, keys, psk, next_psk):
    declare(alice, bob, next_psk)
    declare(bob, alice, bob.out("genpsk"))
    keys.check_on_a_new_link()
    assert alice.status()["psk_id"] == bob.status()["psk_id"] == psk_id(psk)
    declare(bob, alice, next_psk)
    assert settled_psk_id(alice, bob, psk) == psk_id(next_psk)
    keys.check()


def test_a_next_psk_that_is_no_secret_or_no_psk_is_refused(alice, bob, psk):
    alice.add_peer(bob, psk=psk)
    entry = alice.peer_file("bob").read_text()
    for bad in base64.b64encode(bytes(32)).decode(), bob.public_key, "", psk[:20]:
        alice.cli("peer", "set", "bob", "--next-psk-file", "-", input=bad, status=2)
    assert alice.peer_file("bob").read_text() == entry
    assert not (alice.folder / "peers.d/bob.psk.next").exists()


def test_a_first_psk_replaces_the_pool_that_was_not_post_quantum(alice, bob, psk, tmp_path):
    keys = link(alice, bob, "pool = 4")
    for host in alice, bob:
        was_post_quantum = host.wait_for(pool=4)["post_quantum"]
    older = stored_roots(alice, tmp_path).keys() | stored_roots(bob, tmp_path).keys()
    declare(alice, bob, psk)
    new_link(alice, bob)
    assert alice.status()["psk_id"] is None
    declare(bob, alice, psk)
    for host, peer in (alice, bob), (bob, alice):
        host.wait_for(psk_id=psk_id(psk), post_quantum=True, pool=4)
        assert host.listed(peer.name)["psk"] is True
    for host, peer in (alice, bob), (bob, alice):
        made = host.new("--count", 4)
        assert was_post_quantum or not made.keys() & older
        assert peer.claim(host.name, made) == list(made.values())
    keys.check_on_a_new_link()


@either_running
def test_putting_the_next_psk_in_place_wipes_nothing(alice, bob, keys, psk, next_psk, running):
    entry = alice.peer_file("bob").read_text()
    declare(alice, bob, next_psk)
    if not running:
        alice.stop()
    (alice.folder / "peers.d/bob.psk.next").replace(alice.folder / "peers.d/bob.psk")
    alice.peer_file("bob").write_text(entry)
    declare(bob, alice, next_psk)
    alice.cli("reload") if running else alice.start()
    assert settled_psk_id(alice, bob, psk) == psk_id(next_psk)
    assert not alice.status()["config_outdated"]
    keys.check_on_a_new_link()


@either_running
def test_adopt_writes_in_the_psk_in_use(alice, bob, keys, psk, next_psk, running):
    entry = alice.peer_file("bob").read_text()
    for way in (alice, bob), (bob, alice):
        declare(*way, next_psk)
    settled_psk_id(alice, bob, psk)
    new_id = renew_psk(alice, bob)
    assert "wipes" not in alice.cli("peer", "set", "bob", "--psk-file", "-", input=psk).stderr
    assert alice.status()["psk_id"] == new_id
    if not running:
        alice.stop()
    stored = state_of(alice)
    adopted = adopted_psk(alice, bob)
    assert psk_id(adopted) == new_id and holds(stored, adopted)
    assert alice.peer_file("bob").read_text() == entry
    assert not (alice.folder / "peers.d/bob.psk.next").exists()
    if not running:
        alice.start()
    assert not alice.status()["config_outdated"] and not alice.state_file("bob").exists()
    keys.check_on_a_new_link()


@either_running
def test_a_configured_psk_that_is_new_revokes_the_psk_alone(alice, bob, keys, next_psk, running):
    change_identity(bob, alice)
    renew_psk(alice, bob)
    if not running:
        alice.stop()
    assert "wipes" in alice.cli("peer", "set", "bob", "--psk-file", "-", input=next_psk).stderr
    if not running:
        alice.start()
    status = alice.status()
    assert (status["psk_id"], status["public_key"]) == (psk_id(next_psk), bob.public_key)
    keys.check_wiped(alice)
    wait_for_error(alice, bob, "PSK")
    bob.cli("peer", "set", "alice", "--psk-file", "-", input=next_psk)
    assert same_key(alice, bob)


def test_a_configured_public_key_that_is_new_leaves_the_renewed_psk(alice, bob, keys):
    new_id = renew_psk(alice, bob)
    alice.stop()
    new_key = write_identity(alice.identity_file)
    bob.cli("peer", "set", "alice", "--public-key", new_key)
    keys.check_wiped(bob)
    same_key(alice.start(), bob)
    assert alice.status()["psk_id"] == bob.status()["psk_id"] == new_id


def test_a_retired_psk_counts_again_if_the_state_is_lost(alice, bob, keys, psk):
    renew_psk(alice, bob)
    alice.stop()
    shutil.rmtree(alice.state_dir)
    assert alice.start().status()["psk_id"] == psk_id(psk)
    wait_for_error(alice, bob, "PSK")


@either_dials
def test_a_host_from_a_backup_older_than_a_renewal_is_told_the_remedy(
    alice, bob, psk, next_psk, dialling
):
    dialler, listener = (alice, bob) if dialling else (bob, alice)
    link(dialler, listener, psk=psk)
    backup = back_up(alice)
    renew_psk(alice, bob)
    restore(alice, backup)
    for one, other in (alice, bob), (bob, alice):
        error = wait_for_error(one, other, RESTORED)
        assert "remove" in error and "both hosts" in error and RESTORED in one.log
    assert alice.status()["key_id"] is None
    assert pair_anew(dialler, listener, next_psk)


def test_a_backup_newer_than_the_changes_is_the_whole_host(alice, bob, keys):
    for way in (alice, bob), (bob, alice):
        change_identity(*way)
    new_id = renew_psk(alice, bob)
    restore(alice, back_up(alice))
    keys.forget(alice)
    keys.check_on_a_new_link()
    assert alice.status()["psk_id"] == new_id
