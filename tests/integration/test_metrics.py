"""What `treekey status` tells a monitoring system, also when things go wrong."""

import json
import re

import pytest
from hosts import eventually, pair, run

BOB = '{peer="bob"}'


def parse(text):
    samples = re.findall(r"^treekey_(\S+) (\S+)$", text, re.MULTILINE)
    return {name: float(value) for name, value in samples}


def metrics(host):
    return parse(host.out("status", "--prometheus"))


def test_the_file_is_replaced_whether_or_not_the_daemon_runs(paired, tmp_path):
    alice, _ = paired
    file = tmp_path / "collector/treekey.prom"
    file.parent.mkdir()
    assert alice.cli("status", "--prometheus", "--out", file, umask=0o077).stdout == ""
    assert file.stat().st_mode & 0o777 == 0o644
    with file.open() as earlier_reader:
        alice.stop()
        assert "no daemon" in alice.cli("status", "--prometheus", "--out", file, status=3).stderr
        assert parse(earlier_reader.read()).items() >= {("up", 1), ("peer_up" + BOB, 1)}
    assert parse(file.read_text()) == {"up": 0} and list(file.parent.iterdir()) == [file]
    assert alice.cli("status", "--prometheus", status=3).stdout == file.read_text()


def test_no_failure_leaves_the_old_file(paired, tmp_path):
    alice, _ = paired
    file = tmp_path / "treekey.prom"
    alice.cli("status", "--prometheus", "--out", file)
    alice.cli("status", "carol", "--prometheus", "--out", file, status=5)
    assert parse(file.read_text()) == {"up": 1}
    alice.config.unlink()
    alice.cli("status", "--prometheus", "--out", file, status=2)
    assert parse(file.read_text()) == {"up": 0}


@pytest.mark.parametrize(
    ("arguments", "status", "advice"),
    [
        (["--out", "file"], 2, "--out is for --prometheus"),
        (["--prometheus", "--out", "/dev/null"], 2, "/dev/null"),
        (["--prometheus", "--out", "absent/file"], 1, "absent/file"),
    ],
)
def test_a_file_that_cannot_be_written_is_named(alice, tmp_path, arguments, status, advice):
    assert advice in alice.start().cli("status", *arguments, status=status, cwd=tmp_path).stderr


def test_the_version_is_a_label(alice):
    version = run("treekeyd", "--version").stdout.split()[1]
    assert metrics(alice.start())[f'build_info{{version="{version}"}}'] == 1


def test_the_shorter_rotate_and_keep_show_on_both_hosts_while_they_apply(alice, bob):
    alice.configure('rotate = "1h"', 'keep = "90s"')
    bob.configure('rotate = "20m"', 'keep = "2h"')
    pair(alice, bob)
    for each in alice, bob:
        status = each.status()
        assert (status["rotate_ms"], status["keep_ms"]) == (1_200_000, 90_000)
        assert status["key_age_ms"] + status["key_expires_in_ms"] == pytest.approx(1_800_000, abs=2)
        table = [line.split()[-2:] for line in each.out("status").splitlines()[:2]]
        assert table == [["ROTATE", "KEEP"], ["20m", "1m30s"]]
    now = metrics(alice)
    assert (now["rotate_seconds" + BOB], now["keep_seconds" + BOB]) == (1200, 90)
    lifetime = now["key_age_seconds" + BOB] + now["key_expires_in_seconds" + BOB]
    assert lifetime == pytest.approx(1800, abs=0.01)
    bob.stop()
    alice.wait_for(rotate_ms=None, keep_ms=None)
    assert "rotate_seconds" + BOB not in metrics(alice)


def test_the_time_since_a_peer_was_seen_grows_while_it_is_away(alice, bob, host):
    alice.add_peer(host("carol"), dial=False)
    pair(alice, bob)
    name = "peer_last_seen_age_seconds"
    bob.stop()
    eventually(lambda: metrics(alice)[name + BOB] > 1, "a second of silence")
    assert name + '{peer="carol"}' not in metrics(alice)
    assert alice.status("carol")["last_seen_ms"] is None
    bob.start()
    eventually(lambda: alice.status("bob")["last_seen_ms"] < 1000, "bob to be seen again")


def test_a_peer_with_a_wrong_psk_does_not_count_as_seen(alice, bob, psk):
    alice.add_peer(bob, psk=psk)
    bob.add_peer(alice, dial=False)
    bob.start()
    assert alice.start().wait_for(state="failed")["last_seen_ms"] is None


def test_refused_callers_are_counted(alice, bob):
    assert metrics(alice.start())["refused_calls_total"] == 0
    bob.add_peer(alice)
    bob.start()
    eventually(lambda: metrics(alice)["refused_calls_total"] >= 2)
    assert metrics(alice)["refused_callers"] == 1


def test_a_failed_reload_shows_until_one_succeeds(alice):
    alice.start().peer_file("bob").parent.mkdir(exist_ok=True)
    alice.peer_file("bob").write_text("not toml")
    for _ in range(2):
        alice.cli("reload", status=2)
    assert metrics(alice).items() >= {("failed_reloads_total", 2), ("last_reload_failed", 1)}
    assert "bob.toml" in json.loads(alice.out("status", "--json"))["reload_error"]
    assert "The last reload failed" in alice.out("status")
    alice.peer_file("bob").unlink()
    alice.cli("reload")
    assert metrics(alice).items() >= {("failed_reloads_total", 2), ("last_reload_failed", 0)}
    assert "reload" not in alice.out("status")


def test_only_keys_that_waited_for_a_claim_count_as_expired(alice, bob):
    pair(alice, bob, 'keep = "3s"', 'rotate = "1s"', "pool = 2")
    claimed, *_ = bob.new("--count", 4)
    alice.claim("bob", [claimed])
    alice.wait_for(unclaimed=0, expired_unclaimed=3)
    assert metrics(alice)["expired_unclaimed_keys_total" + BOB] == 3
    assert bob.status()["expired_unclaimed"] == 0


def test_each_change_of_credentials_shows_while_it_waits(alice, bob, psk):
    def pending():
        found = metrics(alice)
        name = 'credential_change_pending{{peer="bob",change="{}"}}'
        kinds = "own_identity", "peer_identity", "psk"
        return [kind for kind in kinds if found[name.format(kind)]], found["next_identity"]

    pair(alice, bob, psk=psk)
    assert pending() == ([], 0)
    alice.wait_for(next_public_key=bob.out("identity", "next"))
    assert pending() == (["peer_identity"], 0)
    bob.stop()
    alice.cli("identity", "next")
    alice.cli("peer", "renew-psk", "bob", "--timeout", 0.1, status=4)
    assert pending() == (["own_identity", "peer_identity", "psk"], 1)
    bob.start()
    eventually(lambda: pending() == (["peer_identity"], 1))
