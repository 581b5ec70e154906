"""`treekey check` names the first stage that fails, and what to do about it."""

import base64
import contextlib
import json
import socket

import pytest
from hosts import NEVER_CONVERGES, PATIENCE, eventually, pair, reserve_port
from invitations import invite
from users import as_user


def verdict(host, *arguments, **options):
    result = host.cli("check", "--json", *arguments, status=None, **options)
    report = json.loads(result.stdout)
    assert result.returncode == (0 if report["ok"] else 3 if report["stage"] == "daemon" else 4)
    assert report["ok"] or (report["problem"] and report["remedy"])
    return report


def await_failure(host, stage, problem):
    """Returns the remedy."""

    def failed():
        report = verdict(host)
        return report if report["stage"] == stage and problem in report["problem"] else None

    return eventually(failed, f"{problem!r} at {stage} on {host.name}")["remedy"]


def start_pair(alice, bob, on_alice=(), on_bob=(), psks=(None, None)):
    alice.add_peer(bob, *on_alice, psk=psks[0])
    bob.add_peer(alice, *on_bob, psk=psks[1], dial=False)
    bob.start()
    alice.start()


@contextlib.contextmanager
def blocked_port():
    """Like a firewall, the kernel drops each SYN for a listener whose queue is full."""
    with socket.create_server(("127.0.0.1", 0), backlog=0) as listener:
        with socket.create_connection(listener.getsockname()):
            yield listener.getsockname()[1]


def test_a_working_pair_passes(alice, bob, psk):
    pair(alice, bob, psk=psk)
    result = alice.cli("check")
    assert (result.stdout, result.stderr) == ("bob: ok (current key, post-quantum)\n", "")
    well = {"ok": True, "stage": None, "problem": None, "remedy": None, "warnings": []}
    assert verdict(bob, "alice") == well | {"peers": [well | {"name": "alice"}]}


def test_no_daemon_is_exit_3_also_after_waiting(alice):
    assert "start treekeyd" in verdict(alice)["remedy"]
    shown = alice.cli("check", "--wait", "300ms", status=3).stdout
    assert shown.startswith("this host: FAILED at daemon\n  Problem: no daemon answers")


def test_a_configuration_that_hides_the_socket_is_exit_3_too(alice):
    alice.config.write_text("junk = [")
    await_failure(alice, "daemon", "treekeyd.toml:1")
    alice.config.unlink()
    assert "treekey init" in await_failure(alice, "daemon", "there is no configuration")


def test_wait_outlasts_the_start_of_both_daemons(alice, bob):
    alice.add_peer(bob)
    bob.add_peer(alice, dial=False)
    waiting = alice.spawn("check", "bob", "--wait", PATIENCE)
    alice.start()
    await_failure(alice, "connection", "Connection refused")
    assert waiting.poll() is None
    bob.start()
    assert waiting.wait(PATIENCE) == 0 and waiting.stdout.read().startswith("bob: ok")


def test_a_name_that_does_not_resolve(alice, bob, names):
    alice.add_peer(bob, address="bob.test")
    names.start(alice)
    assert "getent hosts bob.test" in await_failure(alice, "name_lookup", "cannot resolve bob.test")


def test_a_missing_route(alice, bob, names):
    alice.add_peer(bob, address="192.0.2.1:7000")
    names.start(alice, "--net", then="ip link set lo up")
    remedy = await_failure(alice, "connection", "Network is unreachable")
    assert "routes" in remedy and "TCP port 7000" in remedy


def test_a_timeout_names_the_firewall_and_the_port_of_the_address_that_timed_out(alice, bob, names):
    with blocked_port() as port:
        alice.add_peer(bob, f'address = ["bob.test:1", "127.0.0.1:{port}"]', dial=False)
        names.start(alice)
        remedy = await_failure(alice, "connection", "timed out")
    assert f"allow incoming TCP port {port} in the firewall of bob" in remedy


def test_a_refused_connection(alice, bob):
    with reserve_port() as closed:
        alice.add_peer(bob, address=f"127.0.0.1:{closed.getsockname()[1]}")
        remedy = await_failure(alice.start(), "connection", "Connection refused")
    assert "start treekeyd on bob" in remedy


def test_a_host_that_waits_names_its_own_port(alice, bob):
    alice.add_peer(bob, dial=False)
    remedy = await_failure(alice.start(), "connection", "bob has not connected")
    assert f"TCP port {alice.port} in this host's firewall" in remedy


def test_a_host_that_neither_listens_nor_dials(alice, bob):
    alice.config.write_text('listen = []\nruntime_dir = "run"\n')
    alice.add_peer(bob, dial=False)
    assert 'set "listen"' in await_failure(alice.start(), "connection", "no address for it")


@pytest.mark.parametrize("mistaken", ["dialler", "listener"])
def test_a_wrong_public_key_shows_on_both_hosts(alice, bob, host, mistaken):
    wrong = host("carol").public_key
    alice.add_peer(bob, public_key=wrong if mistaken == "dialler" else None)
    bob.add_peer(alice, dial=False, public_key=wrong if mistaken == "listener" else None)
    bob.start()
    assert "treekey pubkey" in await_failure(alice.start(), "identity", "identity")
    remedy = await_failure(bob, "identity", "which may be another host")
    assert "treekey pubkey" in remedy and f"TCP port {bob.port}" in remedy


def test_a_refused_caller_is_not_taken_for_a_peer_that_has_connected_before(alice, bob, host):
    pair(alice, bob, 'rotate = "1s"')
    alice.stop()
    stranger = host("carol")
    stranger.add_peer(bob)
    stranger.start()
    eventually(bob.refused_callers)
    bob.wait_for(key_id=None)
    assert verdict(bob)["stage"] == "connection"


@pytest.mark.parametrize("bob_has_one", [True, False])
def test_a_wrong_psk_shows_on_both_hosts(alice, bob, psk, bob_has_one):
    start_pair(alice, bob, psks=(psk, bob.out("genpsk") if bob_has_one else None))
    for each in alice, bob:
        remedy = await_failure(each, "psk", "the PSKs differ" if bob_has_one else "has none")
        assert "both hosts" in remedy
    assert psk not in alice.cli("check", status=4).stdout


def test_a_key_that_the_peer_has_wiped_does_not_pass(alice, bob, psk):
    pair(alice, bob, psk=psk)
    bob.cli("peer", "set", "alice", "--psk-file", "-", input=bob.out("genpsk"))
    await_failure(alice, "psk", "the PSKs differ")
    assert alice.status()["key_id"] is not None


def test_different_settings_are_all_named(alice, bob):
    start_pair(alice, bob, on_bob=["machine = { m = 5, n = 61 }"])
    remedy = await_failure(alice, "settings", "5 on the peer; n is 60 here and 61 on the peer")
    assert remedy == "give both hosts the same [machine]"


def test_a_link_that_gives_no_key(alice, bob):
    start_pair(alice, bob, [NEVER_CONVERGES], [NEVER_CONVERGES])
    await_failure(alice, "key", "did not converge")


def test_a_tunnel_that_is_not_keyed(paired):
    alice, _ = paired
    alice.cli("peer", "set", "bob", "--wireguard", base64.b64encode(bytes(range(32))).decode())
    assert "systemctl enable" in await_failure(alice, "tunnel", "the tunnel is waiting")


def test_an_outage_is_a_warning_until_the_key_expires(paired):
    alice, bob = paired
    bob.stop()
    eventually(lambda: "refused" in (alice.status()["last_error"] or ""))
    report = verdict(alice)
    assert report["ok"] and report["peers"][0]["warnings"][0]["stage"] == "connection"
    shown = alice.out("check")
    assert "the current key expires in" in shown and "bob: warning at connection" in shown


def test_an_invitation_that_is_open_and_then_expires(alice):
    alice.start()
    invite(alice, "bob")
    assert "treekey join" in await_failure(alice, "connection", "bob is invited")
    invite(alice, "bob", "--expires", "1s")
    assert "treekey invite bob" in await_failure(alice, "identity", "has expired")


def test_one_peer_can_pass_while_another_fails(alice, bob, host):
    alice.add_peer(host("carol"), dial=False)
    pair(alice, bob)
    assert [peer["ok"] for peer in verdict(alice)["peers"]] == [True, False]
    assert verdict(alice, "bob")["ok"] and not verdict(alice, "carol")["ok"]
    assert verdict(alice, "bbo")["stage"] == "settings"


def test_several_failures_are_all_shown_and_counted(alice, bob, host):
    for peer in bob, host("carol"):
        alice.add_peer(peer, dial=False)
    result = alice.start().cli("check", status=4)
    assert result.stdout.count("FAILED at connection") == 2 and "2 failures" in result.stderr


def test_a_host_without_peers_fails(alice):
    assert "treekey invite" in await_failure(alice.start(), "settings", "there are no peers")


def test_a_skipped_file_fails_and_a_failed_reload_warns(paired):
    alice, _ = paired
    alice.peer_file("carol").write_text("not toml")
    alice.cli("reload", status=2)
    report = verdict(alice)
    assert report["ok"] and "the last reload failed" in report["warnings"][0]["problem"]
    alice.stop()
    alice.start(flags=["--skip-broken-peers"])
    assert "treekey reload" in await_failure(alice, "settings", "carol.toml")


def test_a_user_without_the_status_grant_is_denied(guarded):
    alice, _ = guarded
    alice.grant('users = ["nobody"]\nallow = ["get"]')
    assert verdict(alice, **as_user("nobody"))["stage"] == "daemon"
