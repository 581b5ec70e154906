"""Certificates that are out of date, or soon will be."""

import signal
import ssl

import pytest
from certificates import DAY, Certificate, chain
from gateways import Gateway, make_trial

# Seconds in which a gateway starts and serves a request, even on a loaded machine.
SOON = 5
PLACES = ["certificate", "intermediate", "CA"]


def place(gateway, role, **dates):
    """Gives the gateway a certificate with these dates, and returns how messages name it."""
    if role == "CA":
        made = Certificate("dated", ca=True, **dates)
        (gateway.folder / "ca.crt").write_bytes(made.pem)
    elif role == "intermediate":
        made = Certificate("dated", issuer=Certificate("root", ca=True), ca=True, **dates)
        Certificate("alice", issuer=made).install_in(gateway, made)
    else:
        made = Certificate("dated", **dates).install_in(gateway)
    file = gateway.folder / ("ca.crt" if role == "CA" else "kme.crt")
    return made, f'the {role} "{made.name.rfc4514_string()}" in {file}'


@pytest.mark.parametrize("role", PLACES)
def test_the_check_fails_and_the_start_goes_on_with_a_certificate_out_of_date(spare, role):
    gateway = spare.alice
    made, name = place(gateway, role, start=DAY)
    assert f"{name} is not valid until {made.start}" in gateway.check(status=2)
    made, name = place(gateway, role, end=-DAY)
    message, printed = f"{name} has expired, on {made.end}", gateway.check(status=2)
    assert message in printed and "is valid" not in printed
    with gateway:
        assert message in gateway.log and "warning" not in gateway.log


@pytest.mark.parametrize("role", PLACES)
def test_the_check_the_start_and_a_reload_warn_30_days_ahead(spare, role):
    gateway = spare.alice
    place(gateway, role, end=30 * DAY + 3600)
    assert "warning" not in gateway.check()
    made, name = place(gateway, role, end=30 * DAY - 3600)
    message, printed = f"{name} expires within 30 days, on {made.end}", gateway.check()
    assert message in printed and "is valid" in printed
    with gateway:
        assert gateway.log.count(message) == 1
        assert gateway.reload() is None
    assert gateway.log.count(message) == 2


def test_a_running_gateway_warns_when_the_time_comes(spare):
    with spare.alice as gateway:
        own, own_name = place(gateway, "certificate", end=SOON)
        ca, ca_name = place(gateway, "CA", end=30 * DAY + SOON)
        assert gateway.reload() is None
        assert "has expired" not in gateway.log and ca_name not in gateway.log
        gateway.wait_for_log(f"{own_name} has expired, on {own.end}")
        gateway.wait_for_log(f"{ca_name} expires within 30 days, on {ca.end}")
    assert gateway.log.count(own_name) == 2 and gateway.log.count(ca_name) == 1


def test_a_bundle_with_an_expired_and_a_valid_ca_draws_a_warning_and_serves(spare):
    gateway = spare.alice
    expired = Certificate("old", ca=True, end=-DAY).add_to(gateway.folder / "ca.crt")
    printed = gateway.check()
    assert "warning" in printed and f"has expired, on {expired.end}" in printed
    assert "is valid" in printed
    with gateway:
        assert gateway.reload() is None
        assert len(gateway.connect("a1").enc_keys("b1")) == 1


def test_an_expired_intermediate_that_clients_do_not_need_draws_only_a_warning(spare):
    root = Certificate("root", ca=True)
    old = Certificate("issuer", issuer=root, ca=True, end=-DAY)
    renewed = Certificate(issuer=root, ca=True, renews=old)
    unrelated = Certificate("other", ca=True, end=-DAY)
    for intermediates in (old, renewed), (renewed, old), (unrelated, renewed):
        Certificate("alice", issuer=renewed).install_in(spare.alice, *intermediates)
        assert "has expired" in spare.alice.check(status=0)


def test_a_certificate_that_lasts_for_millennia_serves_with_no_warning(spare):
    gateway = spare.alice
    lasting = Certificate("a1", end=7000 * 365 * DAY).add_to(gateway.folder / "ca.crt")
    with gateway:
        assert gateway.connect(context=lasting.client_context(gateway)).ask("b1/status")[0] == 200
    assert "warning" not in gateway.log


@pytest.mark.parametrize("role", PLACES)
def test_a_reload_refuses_a_new_certificate_that_is_out_of_date(spare, role):
    context = spare.alice.tls("a1")
    with spare.alice as gateway:
        for dates, cause in ({"end": -DAY}, "has expired"), ({"start": DAY}, "is not valid until"):
            _, name = place(gateway, role, **dates)
            assert f"{name} {cause}" in gateway.reload()
            assert gateway.connect(context=context).ask("b1/status")[0] == 200


def test_an_expired_certificate_that_is_in_use_does_not_hold_up_a_reload(spare):
    context = spare.alice.tls("a1")
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    place(spare.alice, "certificate", end=-DAY)
    with spare.alice as gateway:
        assert gateway.connect(context=context).ask("b1/status")[0] == 200
        assert gateway.edit('"a1", ', "").reload() is None
        assert gateway.connect(context=context).ask("b1/status")[0] == 401


def test_a_client_loses_its_connection_when_any_certificate_of_its_chain_expires(spare):
    """Nor can it resume its session. All cases share one wait."""
    with spare.alice.configure('idle_timeout = "1h"') as gateway:
        contexts = []
        for version in ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3:
            for ends in (SOON, DAY, DAY), (DAY, SOON, DAY), (DAY, DAY, SOON):
                root = Certificate("root", ca=True, end=ends[0]).add_to(gateway.folder / "ca.crt")
                issuer = Certificate("issuer", issuer=root, ca=True, end=ends[1])
                own = Certificate("a1", issuer=issuer, end=ends[2])
                contexts.append(own.client_context(gateway, issuer))
                contexts[-1].maximum_version = version
        assert gateway.reload() is None
        lasting, saes = gateway.connect("a1"), [gateway.connect(context=each) for each in contexts]
        assert {each.ask("b1/status")[0] for each in [lasting, *saes]} == {200}
        sessions = [each.sock.session for each in saes]

        for sae, context, session in zip(saes, contexts, sessions, strict=True):
            assert sae.is_closed_by_the_gateway()
            again = gateway.connect(context=context)
            with pytest.raises(ssl.SSLError, match="ALERT_CERTIFICATE_EXPIRED"):
                again.resume(context, session)
                again.ask("b1/status")
        assert f"or an issuer of it has expired, on {own.end}" in gateway.log
        assert lasting.ask("b1/status")[0] == 200


def test_a_client_whose_certificate_expires_while_it_waits_gets_no_key(paired, tmp_path):
    alice, bob = paired
    made = alice.new("--label", "etsi014:2:a1:b1")
    trial = make_trial(tmp_path / "trial", alice="a1", bob="b1")
    gateway = Gateway(trial / "bob", bob.socket).configure('timeout = "1h"')
    brief = Certificate("b1", end=SOON).add_to(gateway.folder / "ca.crt")
    with gateway:
        sae = gateway.connect(context=brief.client_context(gateway))
        assert sae.ask("a1/status")[0] == 200
        bob.process.send_signal(signal.SIGSTOP)
        sae.request("GET", f"/api/v1/keys/a1/dec_keys?key_ID={next(iter(made))}")
        assert sae.is_closed_by_the_gateway()
        bob.process.send_signal(signal.SIGCONT)
        assert gateway.connect("b1").dec_keys("a1", made) == made


def test_a_reload_shortens_the_trust_in_an_open_connection_to_that_in_the_new_ca(spare):
    gateway = spare.alice
    file, root = gateway.folder / "ca.crt", Certificate("root", ca=True)
    others = file.read_bytes()
    root.add_to(file)
    context = Certificate("a1", issuer=root).client_context(gateway)
    with gateway:
        sae = gateway.connect(context=context)
        assert sae.ask("b1/status")[0] == 200
        file.write_bytes(others + chain(Certificate(ca=True, end=SOON, renews=root)))
        assert gateway.reload() is None
        assert sae.ask("b1/status")[0] == 200
        assert sae.is_closed_by_the_gateway() and "issuer of it has expired" in gateway.log
