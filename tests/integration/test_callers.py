"""Who a caller is, with subordinate UIDs, user namespaces and a directory such as LDAP."""

import contextlib
import json
import pwd
import signal
import socket
import subprocess

import pytest
from hosts import PATIENCE, ROOT, Host, eventually, pair, same_key
from messages import Control, control
from namespaces import unshare

BIN_USER = pwd.getpwnam("bin").pw_uid
REMOTE_USER = 7100  # of nss_directory.c
MEMBERS = "[access.members]\ngroups = [0]\n"


def narrow(user, label="own"):
    return f'[access.{label}]\nusers = [{json.dumps(user)}]\nlabels = ["{label}"]\n'


class Site(Host):
    """A daemon run by root, with an /etc/subuid and a directory of its own."""

    def __init__(self, folder):
        super().__init__(folder, "alice", bin=folder / "bin")
        self.settings = self.config.read_text()
        self.etc = folder / "etc"
        self.etc.mkdir()
        self.subuid = self.etc / "subuid"
        self.subuid.write_text("")
        (self.etc / "nsswitch.conf").write_text("passwd: files directory\ngroup: files\n")
        module = ["-shared", "-fPIC", "-o", self.etc / "libnss_directory.so.2"]
        subprocess.run(["gcc", *module, ROOT / "tests/support/nss_directory.c"], check=True)

    def start(self, prefix=None, env=None, **options):
        files = "subuid", "nsswitch.conf"
        mounts = "; ".join(f"mount --bind {self.etc / name} /etc/{name}" for name in files)
        env = {"LD_LIBRARY_PATH": self.etc, "DIRECTORY_STATE": self.etc} | (env or {})
        return super().start(prefix=prefix or unshare("--mount", then=mounts), env=env, **options)

    def write_rules(self, *rules):
        self.config.write_text(self.settings + "".join(rules))

    def grant(self, *rules):
        self.write_rules(*rules)
        self.cli("reload")

    def as_uid(self, uid, *arguments, **options):
        """Runs the client under that UID, in the socket's group."""
        return self.cli(*arguments, user=uid, group=uid, extra_groups=[0], **options)

    def labels_open_to(self, uid):
        """Of "own", "second" and "other"."""
        statuses = {
            label: self.as_uid(uid, "get", "--label", label, status=None).returncode
            for label in ("own", "second", "other")
        }
        assert set(statuses.values()) <= {0, 3}
        return {label for label, status in statuses.items() if status == 0}

    @contextlib.contextmanager
    def hanging_directory(self):
        (self.etc / "hangs").touch()
        try:
            yield
        finally:
            (self.etc / "hangs").unlink()

    def start_hanging_reload(self):
        self.process.send_signal(signal.SIGHUP)
        eventually((self.etc / "asked").exists, "the lookup")

    @contextlib.contextmanager
    def slow_start(self):
        """Restarts the daemon, and holds it after it has read its files."""
        self.stop()
        self.write_rules(narrow("remote"))
        with self.hanging_directory():
            self.start(wait=False)
            eventually((self.etc / "asked").exists, "the lookup")
            yield
        self.wait_ready()


EVERY_LABEL = {"own", "second", "other"}


@pytest.fixture
def site(public_folder, bob):
    with contextlib.closing(Site(public_folder)) as alice:
        (alice.etc / "up").touch()
        pair(alice, bob)
        yield alice


@pytest.mark.parametrize(
    ("in_rule", "in_subuid"),
    [("bin", "bin"), ("bin", BIN_USER), (BIN_USER, "bin")]
    + [("remote", "remote"), ("remote", REMOTE_USER), (REMOTE_USER, "remote")],
)
def test_a_subordinate_uid_is_narrowed_like_its_owner(site, in_rule, in_subuid):
    site.grant(MEMBERS, narrow(in_rule))
    assert site.labels_open_to(200_000) == EVERY_LABEL
    # As useradd would, with no reload. The other lines must not get in the way.
    site.subuid.write_text(f"# a:1:2\n\nodd\nsys:100000:100000\n{in_subuid}:200000:65536\n")
    for uid in 200_000, 265_535:
        assert site.labels_open_to(uid) == {"own"}
    for uid in 199_999, 265_536:
        assert site.labels_open_to(uid) == EVERY_LABEL
    assert "is a subordinate UID of" in site.as_uid(200_001, "get", status=3).stderr
    shown = site.cli("access", 200_001, "--json")
    assert [rule["name"] for rule in json.loads(shown.stdout)["rules"]] == ["own"]
    assert "is a subordinate UID of" in shown.stderr


def test_subordinate_uids_that_are_shared_named_or_roots(site):
    site.subuid.write_text("bin:200000:100\nsys:200050:100\nroot:300000:100\n")
    site.grant(narrow("bin"), narrow("sys", "second"), narrow(200_010, "other"))
    assert site.labels_open_to(200_010) == {"other"}
    assert site.labels_open_to(200_100) == {"second"}
    assert site.labels_open_to(300_000) == site.labels_open_to(200_050) == set()
    assert "to both bin and sys" in site.as_uid(200_050, "get", status=3).stderr


def test_a_local_account_in_a_range_does_not_gain_the_owners_rules(site):
    site.subuid.write_text(f"sys:{BIN_USER}:1\n")
    site.grant(narrow("sys"))
    assert site.labels_open_to(BIN_USER) == set()


def test_a_rule_by_number_holds_though_the_directory_was_down_at_the_reload(site):
    site.subuid.write_text("remote:200000:100\nsys:300000:100\n")
    (site.etc / "up").unlink()
    site.grant(MEMBERS, narrow(REMOTE_USER))
    assert site.labels_open_to(200_000) == set()
    assert site.labels_open_to(300_000) == EVERY_LABEL
    assert "gives remote by number too" in site.as_uid(200_000, "get", status=3).stderr
    site.subuid.write_text(f"{REMOTE_USER}:200000:100\n")
    assert site.labels_open_to(200_000) == {"own"}


def test_subordinate_uids_share_one_allowance_in_the_log(site):
    site.subuid.write_text("bin:200000:100\n")
    site.grant(narrow("bin"))
    for uid in range(200_000, 200_015):
        site.as_uid(uid, "get", status=3)
    assert 1 <= site.log.count("access is denied") <= 11


@pytest.mark.parametrize("mapping", [["--map-root-user"], []], ids=["root alone", "nobody at all"])
def test_an_unmapped_caller_gets_only_a_rule_that_names_the_overflow_uid(site, bob, mapping):
    def restart_with(*rules):
        site.stop()
        site.write_rules(*rules)
        site.start(prefix=unshare("--user", *mapping))

    restart_with()
    assert site.labels_open_to(BIN_USER) == EVERY_LABEL
    restart_with("[access.members]\ngroups = [0, 65534]\n", narrow("nobody", "second"))
    assert site.labels_open_to(BIN_USER) == set()
    assert "users = [65534]" in site.as_uid(BIN_USER, "get", status=3).stderr
    site.as_uid(BIN_USER, "access", "root", status=3)
    restart_with(MEMBERS, narrow(65534))
    assert site.labels_open_to(BIN_USER) == {"own"}


def test_a_denial_asks_no_directory(site):
    site.grant(narrow("remote"))
    with site.hanging_directory():
        assert "the user remote " in site.as_uid(REMOTE_USER, "get", status=3).stderr
        assert "the user 7101 " in site.as_uid(7101, "get", status=3).stderr
    assert not (site.etc / "asked").exists()


def test_keys_flow_while_a_reload_waits_for_the_directory(site, bob):
    site.write_rules(narrow("remote"))
    with Control(site) as waiting:
        with site.hanging_directory():
            site.start_hanging_reload()
            site.write_rules(narrow("remote", "second"))
            waiting.request(reload={})
            made = site.new()
            assert bob.claim("alice", made) == list(made.values())
            assert "still reading" in site.cli("reload", "--timeout", "0.1", status=3).stderr
        assert not waiting.reply().HasField("failure")
    assert site.labels_open_to(REMOTE_USER) == {"second"}


def test_a_peer_that_is_removed_during_a_slow_reload_stays_away(site):
    site.write_rules(narrow("remote"))
    with site.hanging_directory():
        site.start_hanging_reload()
        assert "cut off" in site.cli("peer", "remove", "bob", "--timeout", "0.1").stderr
        site.cli("get", "bob", status=5)
    site.cli("reload", "--timeout", PATIENCE)
    assert site.log.count("bob: removed") == 1


def test_a_peer_that_is_cut_off_by_a_slow_change_comes_back_by_itself(site, bob):
    site.write_rules(narrow("remote"))
    psk = site.out("genpsk")
    with site.hanging_directory():
        change = ("peer", "set", "bob", "--psk-file", "-", "--timeout", "0.5")
        assert "cut off" in site.cli(*change, input=psk, status=3).stderr
    bob.cli("peer", "set", "alice", "--psk-file", "-", input=psk)
    eventually(site.peer_names, "bob's return")
    assert same_key(site, bob)


def test_a_peer_that_is_removed_during_the_start_goes(site):
    with site.slow_start():
        site.cli("peer", "remove", "bob")
    eventually(lambda: not site.peer_names(), "bob's removal")


def test_a_peer_that_is_added_during_the_start_comes(site, host):
    with site.slow_start():
        site.add_peer(host("carol"))
    eventually(lambda: site.peer_names() == ["bob", "carol"], "carol")


def test_a_peer_that_is_changed_during_the_start_is_changed(site, bob):
    psk = site.out("genpsk")
    with site.slow_start():
        site.cli("peer", "set", "bob", "--psk-file", "-", input=psk)
        bob.cli("peer", "set", "alice", "--psk-file", "-", input=psk)
    assert same_key(site, bob)


def test_a_sighup_during_the_start_is_obeyed(site):
    with site.slow_start():
        site.process.send_signal(signal.SIGHUP)
    eventually(lambda: "reloaded the configuration" in site.log, "the reload")


def test_an_undisturbed_start_reads_the_configuration_once(site):
    site.stop()
    site.start()
    site.cli("reload")  # it ends after any earlier one
    assert site.log.count("reloaded the configuration") == 1


def test_the_daemon_stops_while_a_reload_waits_for_the_directory(site):
    site.write_rules(narrow("remote"))
    with site.hanging_directory():
        site.start_hanging_reload()
        site.stop()


def test_under_systemd_an_unknown_user_is_no_final_error(site, bob):
    site.stop()
    site.write_rules(narrow("remote"))
    (site.etc / "up").unlink()
    assert site.start(wait=False).process.wait(PATIENCE) == 2
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(str(site.etc / "notify"))
        as_service = {"NOTIFY_SOCKET": site.etc / "notify"}
        assert site.start(wait=False, env=as_service).process.wait(PATIENCE) == 75
        assert site.log.count('there is no user "remote"') == 2
        site.start(wait=False, env=as_service)
        (site.etc / "up").touch()
        assert same_key(site.wait_ready(), bob)
        assert site.labels_open_to(REMOTE_USER) == {"own"}


def test_only_root_and_the_daemons_user_may_cut_a_peer_off(guarded):
    alice, bob = guarded
    with alice.connect_as("nobody") as client:
        assert client.call(peer="bob", cut_off={}).failure.code == control.Failure.CODE_DENIED
    assert same_key(alice, bob)
    with alice.connect_as("daemon") as client:
        assert not client.call(peer="bob", cut_off={}).HasField("failure")
    alice.cli("get", "bob", status=5)


def test_only_root_and_the_daemons_user_may_suspend_a_peer(guarded):
    alice, bob = guarded
    with alice.connect_as("nobody") as client:
        assert client.call(peer="bob", suspend={}).failure.code == control.Failure.CODE_DENIED
    key = same_key(alice, bob)
    with alice.connect_as("daemon") as client:
        for peer in "bob", "unknown":
            assert not client.call(peer=peer, suspend={}).HasField("failure")
    assert '"treekey reload"' in alice.wait_for(state="failed")["last_error"]
    alice.cli("reload")
    same_key(alice, bob)
    assert alice.get("--id", key["id"])["key"] == key["key"]
