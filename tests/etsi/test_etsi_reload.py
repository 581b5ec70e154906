"""SIGHUP and "treekey-etsi reload"."""

import shutil
import socket
import ssl
import threading

import pytest
from certificates import Certificate
from control_proxy import ControlProxy
from gateways import Gateway, make_trial
from hosts import PATIENCE, run, stop_amid_sighups


def kme_id(sae):
    return sae.ask("b1/status")[1]["source_KME_ID"]


def renew_everything(gateway, tmp_path):
    """A new CA, and new certificates and keys."""
    trial = make_trial(tmp_path / "renewed", alice="a1,a2", bob="b1")
    shutil.copytree(trial / "alice", gateway.folder, dirs_exist_ok=True)


def test_sighup_brings_new_certificates_and_cuts_off_the_clients_of_the_old_ca(spare, tmp_path):
    with spare.alice as gateway:
        context = gateway.tls("a1")
        old = gateway.connect(context=context)
        assert old.ask("b1/status")[0] == 200
        session = old.sock.session
        renew_everything(gateway, tmp_path)
        assert gateway.reload() is None
        assert len(gateway.connect("a1").enc_keys("b1")) == 1
        assert old.is_closed_by_the_gateway()
        assert 'closed a connection of SAE "a1"' in gateway.log and "client_ca" in gateway.log

        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
        again = gateway.connect(context=context)
        with pytest.raises(ssl.SSLError, match="ALERT"):
            again.resume(context, session)
            again.ask("b1/status")


def test_open_connections_follow_the_new_settings_unless_their_sae_is_removed(spare):
    gateway = spare.alice
    root = Certificate("root", ca=True)
    trusted = Certificate("trusted", issuer=root, ca=True).add_to(gateway.folder / "ca.crt")
    issuer = Certificate("issuer", issuer=trusted, ca=True)
    context = Certificate("a1", issuer=issuer).client_context(gateway, issuer)
    with gateway:
        kept, removed = gateway.connect(context=context), gateway.connect("a2")
        assert kept.ask("c1/status")[0] == 400 and removed.ask("b1/status")[0] == 200
        first = kept.sock
        gateway.edit(', "a2"', "").edit('"alice"', '"renamed"')
        assert gateway.edit("saes]\n", 'saes]\nc1 = "carol"\nd1 = "dave"\n').reload() is None
        assert kme_id(kept) == "renamed" and kept.ask("c1/status")[0] == 200
        assert kept.sock is first
        assert removed.is_closed_by_the_gateway()
        assert gateway.connect("a2").ask("b1/status")[0] == 401
        gateway.wait_for_log("peer dave, which the daemon lacks")


def test_the_socket_and_the_limits_change_for_open_connections_too(network, spare):
    gateway = spare.alice.configure('idle_timeout = "1h"')
    del gateway.arguments[2:4]
    daemon = str(network.hosts["alice"].socket)
    with gateway.edit("/run/treekey/control.sock", "absent.sock"):
        sae = gateway.connect("a1")
        assert sae.ask("b1/status")[0] == 503
        gateway.edit("absent.sock", daemon).edit('"1h"', '"2s"').configure("max_connections = 1")
        assert gateway.reload() is None
        assert "max_connections" in gateway.connect("a2").ask("b1/status")[1]["message"]
        assert sae.ask("b1/status")[0] == 200
        assert sae.is_closed_by_the_gateway()


def test_a_broken_file_changes_nothing(spare):
    with spare.alice as gateway:
        context = gateway.tls("a1")
        early = gateway.connect(context=context)
        assert kme_id(early) == "alice"
        gateway.edit('"alice"', '"renamed"')
        other_key = (gateway.folder / "sae/a1.key").read_bytes()
        for name, content, cause in (
            ("gateway.toml", b"colour = 1", 'unknown setting "colour"'),
            ("gateway.toml", None, "there is no configuration"),
            ("kme.crt", b"", "holds no PEM certificate"),
            ("kme.key", other_key, "is not the key of"),
            ("ca.crt", None, "client_ca: "),
        ):
            file = gateway.folder / name
            good = file.read_bytes()
            file.unlink() if content is None else file.write_bytes(content)
            assert cause in gateway.reload()
            assert kme_id(early) == kme_id(gateway.connect(context=context)) == "alice"
            file.write_bytes(good)
        assert gateway.reload() is None and kme_id(early) == "renamed"


def test_a_new_listen_address_is_refused_unless_the_option_overrides_it(spare):
    gateway = spare.alice
    with gateway:
        assert gateway.edit("[::]:8443", "127.0.0.1:0").reload() is None
    del gateway.arguments[4:6]
    with gateway:
        gateway.edit("127.0.0.1:0", "127.0.0.2:0").edit('"alice"', '"renamed"')
        assert "listen has changed, which takes a restart" in gateway.reload()
        assert kme_id(gateway.connect("a1")) == "alice"


@pytest.mark.parametrize("trusted", [True, False], ids=["still trusted", "no more trusted"])
def test_a_handshake_that_spans_a_reload_is_judged_by_the_new_cas(spare, trusted):
    with spare.alice as gateway:
        context, sae = gateway.tls("a1"), gateway.connect("a1")
        with socket.create_connection(("127.0.0.1", gateway.port), PATIENCE) as early:
            assert kme_id(gateway.connect("a2")) == "alice"  # so `early` has been accepted too
            if not trusted:
                (gateway.folder / "ca.crt").write_bytes(Certificate("other", ca=True).pem)
            assert gateway.reload() is None
            sae.sock = context.wrap_socket(early, server_hostname="localhost")
        assert kme_id(sae) == "alice" if trusted else sae.is_closed_by_the_gateway()


def test_a_waiting_request_outlives_a_reload_unless_its_sae_is_removed(paired, tmp_path):
    alice, bob = paired
    made = {sae: alice.new("--label", f"etsi014:2:a1:{sae}") for sae in ("b1", "b2")}
    claims, resume = threading.Semaphore(0), threading.Event()

    def hold_the_keys(kind, _reply):
        if kind == "claim":
            claims.release()
            resume.wait(5 * PATIENCE)

    trial = make_trial(tmp_path / "trial", alice="a1", bob="b1,b2")
    with (
        ControlProxy(bob, on_reply=hold_the_keys) as proxy,
        Gateway(trial / "bob", proxy.socket).configure('timeout = "1h"') as gateway,
    ):
        saes = {sae: gateway.connect(sae) for sae in made}
        try:
            for name, sae in saes.items():
                sae.request("GET", f"/api/v1/keys/a1/dec_keys?key_ID={next(iter(made[name]))}")
                assert claims.acquire(timeout=PATIENCE)
            assert gateway.edit(', "b2"', "").reload() is None
        finally:
            resume.set()
        (key,) = saes["b1"].answer()[1]["keys"]
        assert {key["key_ID"]: key["key"]} == made["b1"]
        assert saes["b2"].is_closed_by_the_gateway()
        bob.wait_for(unclaimed=1)
    assert bob.claim("alice", made["b2"], "--label", "etsi014:2:a1:b2") == [*made["b2"].values()]


@pytest.fixture
def unit(spare, tmp_path):
    """A gateway in the surroundings that its systemd unit gives it."""
    credentials = tmp_path / "credentials"
    credentials.mkdir()
    shutil.copy(spare.alice.folder / "kme.key", credentials)
    spare.alice.variables = {
        "CREDENTIALS_DIRECTORY": credentials,
        "TREEKEY_ETSI_RELOAD_SOCKET": tmp_path / "reload.sock",
    }
    return spare.alice


def reload_command(gateway, *arguments, status=0):
    return run("treekey-etsi", "reload", *arguments, status=status, env=gateway.variables).stderr


def test_the_command_waits_for_the_result(unit, tmp_path):
    with unit:
        assert (tmp_path / "reload.sock").stat().st_mode & 0o777 == 0o600
        assert reload_command(unit.edit('"alice"', '"renamed"')) == ""
        assert kme_id(unit.connect("a1")) == "renamed"
        assert 'unknown setting "colour"' in reload_command(unit.configure("colour = 1"), status=2)
    assert not (tmp_path / "reload.sock").exists()
    assert "no gateway answers at" in reload_command(unit, status=1)
    assert "--reload-socket is missing" in run("treekey-etsi", "reload", status=2).stderr


def test_the_command_renews_a_credential_which_sighup_cannot(unit, tmp_path):
    key = unit.folder / "kme.key"
    with unit:
        renew_everything(unit, tmp_path)
        assert '"systemctl reload"' in unit.reload()
        assert reload_command(unit, "--credential", key) == ""
        assert kme_id(unit.connect("a1")) == "alice"
        secret = key.read_text().splitlines()[1]

        key.write_text("damaged")
        assert f"{key} holds no PEM private key" in reload_command(
            unit, "--credential", key, status=2
        )
        key.unlink()
        assert "keeps the credential that it has" in reload_command(unit, "--credential", key)
        assert reload_command(unit, "--credential", unit.folder / "sae/a1.key") == ""
        assert unit.reload() is None
        assert kme_id(unit.connect("a1")) == "alice"
    assert secret not in unit.log


def test_the_socket_of_a_killed_gateway_is_replaced_but_no_other_file(spare, tmp_path):
    path, gateway = tmp_path / "reload.sock", spare.alice
    gateway.arguments += ["--reload-socket", path]
    path.write_text("precious")
    assert f"cannot listen on {path}" in run("treekey-etsi", *gateway.arguments, status=1).stderr
    assert path.read_text() == "precious"
    path.unlink()
    with socket.socket(socket.AF_UNIX) as dead:
        dead.bind(str(path))
    with gateway:
        assert "in use" in run("treekey-etsi", *gateway.arguments, status=1).stderr
        run("treekey-etsi", "reload", "--reload-socket", path)
    assert gateway.log.count("reloaded") == 1


def test_sighups_during_a_stop_leave_the_exit_clean(spare):
    with spare.alice as gateway:
        assert stop_amid_sighups(gateway.process) == 0
