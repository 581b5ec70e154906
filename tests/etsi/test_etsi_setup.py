"""The configuration, and the trial's certificates."""

import ipaddress
import ssl

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import serialization as pem
from gateways import Gateway, make_trial
from hosts import eventually, run


def check(gateway, status=2, **options):
    arguments = ("--config", gateway.config, "--check")
    return run("treekey-etsi", *arguments, status=status, **options).stderr


@pytest.mark.parametrize(
    "old, new, cause",
    [
        ("listen", "lsiten", 'gateway.toml:2: unknown setting "lsiten"; did you mean "listen"?'),
        ("[::]", "localhost", "give an IP address"),
        ('kme_id = "alice"', "", "kme_id is missing"),
        ('client_ca = "ca.crt"', "", "client_ca is missing"),
        ('"a1", "a2"', "", "local_saes names nobody"),
        ('"a1"', '""', "cannot be an ID"),
        ('"a1"', f'"{"x" * 121}"', "1 to 120 bytes"),
        ('"b1" = "bob"', "", "remote_saes names nobody"),
        ('"b1"', "a1", "listed twice"),
        ('"b1"', "b1.example", "both in quotes"),
        ('"bob"', '"bob.example:7423"', "cannot name a peer"),
        ("kme_id", "max_connections = 0\nkme_id", "from 1 to 1000"),
        ("kme.crt", "absent.crt", "gateway.toml:5: certificate: "),
        ("ca.crt", "kme.key", "holds no PEM certificate"),
        ("kme.key", "sae/a1.key", "is not the key of"),
    ],
)
def test_a_bad_configuration_is_refused_with_its_cause(spare, old, new, cause):
    assert cause in check(spare.alice.edit(old, new))


def test_a_missing_configuration_is_named(spare):
    spare.alice.config.unlink()
    assert f"no configuration at {spare.alice.config}" in check(spare.alice)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_saved_on_windows_are_read(spare, encoding):
    for name in ("gateway.toml", "kme.crt", "kme.key", "ca.crt"):
        file = spare.alice.folder / name
        file.write_text(file.read_text(), encoding, newline="\r\n")
    assert "is valid; local SAEs: 2, remote SAEs: 1" in check(spare.alice, status=0)


def test_a_private_key_that_others_can_read_is_refused_unless_it_is_a_credential(spare, tmp_path):
    key = spare.alice.folder / "kme.key"
    key.chmod(0o440)
    assert "chmod 600" in check(spare.alice)
    key.rename(tmp_path / "kme.key")
    assert "is valid" in check(spare.alice, status=0, env={"CREDENTIALS_DIRECTORY": tmp_path})


def test_a_private_key_with_a_passphrase_is_refused_without_a_prompt(spare):
    file = spare.alice.folder / "kme.key"
    key = pem.load_pem_private_key(file.read_bytes(), None)
    locked = pem.BestAvailableEncryption(b"secret")
    file.write_bytes(key.private_bytes(pem.Encoding.PEM, pem.PrivateFormat.PKCS8, locked))
    assert "passphrase" in check(spare.alice)


def test_a_certificate_in_der_or_cut_short_is_refused(spare):
    file = spare.alice.folder / "ca.crt"
    whole = file.read_bytes()
    der = x509.load_pem_x509_certificate(whole).public_bytes(pem.Encoding.DER)
    for content in (der, whole + whole[:200], b""):
        file.write_bytes(content)
        assert "holds no PEM certificate, or a damaged one" in check(spare.alice)


def test_a_port_in_use_is_named(network, spare):
    address = f"127.0.0.1:{network.alice.port}"
    result = run("treekey-etsi", "-c", spare.alice.config, "--listen", address, status=1)
    assert f"cannot listen on {address}" in result.stderr


def test_a_trial_gives_each_host_its_own_keys_alone(tmp_path):
    trial = make_trial(tmp_path / "trial", alice="a1,a2", bob="b1")
    keys = {str(key.relative_to(trial)): key.stat().st_mode & 0o777 for key in trial.rglob("*.key")}
    names = ["alice/kme", "alice/sae/a1", "alice/sae/a2", "bob/kme", "bob/sae/b1"]
    assert keys == {f"{name}.key": 0o600 for name in names}


def test_a_trial_certifies_the_addresses_given(tmp_path):
    addresses = ["--address", "alice=kme.example,192.0.2.1", "--address", "alice=2001:db8::1"]
    run("treekey-etsi", "trial", *addresses, f"{tmp_path}/trial/", "alice=a1", "bob=b1")
    certificate = x509.load_pem_x509_certificate((tmp_path / "trial/alice/kme.crt").read_bytes())
    names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    assert names.get_values_for_type(x509.DNSName) == ["localhost", "alice", "kme.example"]
    assert names.get_values_for_type(x509.IPAddress) == [
        ipaddress.ip_address(each) for each in ("127.0.0.1", "::1", "192.0.2.1", "2001:db8::1")
    ]


@pytest.mark.parametrize(
    "arguments, cause",
    [
        (["alice=a1"], "two hosts or more"),
        (["alice", "bob"], "like alice=router-a"),
        (["alice=x", "bob=x"], "named twice"),
        (["alice=", "bob=b1"], "cannot name an SAE"),
        (["alice=../a1", "bob=b1"], "cannot name an SAE"),
        (["../alice=a1", "bob=b1"], "cannot name a peer"),
        (["alice=a1", "bob=b1", "--address", "carol=192.0.2.1"], "not one of the hosts"),
        (["alice=a1", "bob=b1", "--address", "bob=a b"], "not an address"),
    ],
)
def test_a_bad_trial_writes_nothing(tmp_path, arguments, cause):
    assert cause in run("treekey-etsi", "trial", tmp_path / "trial", *arguments, status=2).stderr
    assert list(tmp_path.iterdir()) == []


def test_a_trial_overwrites_nothing(tmp_path):
    trial = make_trial(tmp_path / "trial", alice="a1", bob="b1")
    before = (trial / "alice/kme.key").read_bytes()
    assert "exists" in run("treekey-etsi", "trial", trial, "alice=a1", "bob=b1", status=2).stderr
    assert (trial / "alice/kme.key").read_bytes() == before


def test_a_mounted_private_key_needs_secrets_dir(spare):
    (spare.alice.folder / "kme.key").chmod(0o444)
    assert "secrets_dir" in check(spare.alice)
    assert "is valid" in check(spare.alice.configure('secrets_dir = "."'), status=0)


def test_the_check_and_the_start_warn_of_a_daemon_that_is_absent_or_lacks_a_peer(spare, tmp_path):
    gateway = spare.alice
    assert "warning" not in run("treekey-etsi", *gateway.arguments, "--check").stderr
    gateway.edit("saes]\n", 'saes]\nd1 = "dave"\n')
    for warning in "peer dave, which the daemon lacks", "no daemon answers":
        assert warning in run("treekey-etsi", *gateway.arguments, "--check").stderr
        with gateway:
            eventually(lambda warning=warning: warning in gateway.log, "the warning")
        gateway.arguments[3] = tmp_path / "absent.sock"


def test_a_client_with_rsa_suites_alone_is_pointed_to_an_rsa_trial(network, spare, tmp_path):
    def ask(gateway):
        context = gateway.tls("a1")
        context.maximum_version = ssl.TLSVersion.TLSv1_2
        context.set_ciphers("ECDHE-RSA-AES256-GCM-SHA384")
        return gateway.connect(context=context).ask("b1/status")[0]

    with spare.alice as gateway:
        with pytest.raises(ssl.SSLError):
            ask(gateway)
        eventually(lambda: "no shared cipher" in gateway.log, "the cause")
        assert "--rsa" in gateway.log and "client_ca" not in gateway.log
    trial = make_trial(tmp_path / "rsa", options=["--rsa"], alice="a1", bob="b1")
    with Gateway(trial / "alice", network.hosts["alice"].socket) as gateway:
        assert ask(gateway) == 200
