"""The released gateway on today's daemon, and its files and routes in today's gateway."""

import base64
import contextlib

import pytest
from gateways import Gateway, key_ids, make_trial
from hosts import pair, released_bin

OPTIONAL_SETTINGS = ('timeout = "30s"', 'idle_timeout = "2m"', "max_connections = 8")


@pytest.fixture
def saes(alice, bob, release, either_bin, tmp_path):
    """a1 and a2 on a gateway of each version in turn, and b1 on a released one."""
    pair(alice, bob, "pool = 3")
    trial = make_trial(tmp_path / "trial", bin=released_bin(release), alice="a1,a2", bob="b1")
    ours = Gateway(trial / "alice", alice.socket, bin=either_bin).configure(*OPTIONAL_SETTINGS)
    with contextlib.ExitStack() as stack:
        stack.enter_context(ours)
        theirs = stack.enter_context(Gateway(trial / "bob", bob.socket, bin=released_bin(release)))
        yield ours.connect("a1"), ours.connect("a2"), theirs.connect("b1")


def test_keys_pass_in_both_directions_by_post_and_get(saes):
    a1, _, b1 = saes
    for master, slave, master_id, slave_id in ((a1, b1, "a1", "b1"), (b1, a1, "b1", "a1")):
        made = master.enc_keys(slave_id, number=5, size=512)
        assert [len(base64.b64decode(key)) for key in made.values()] == [64] * 5
        assert slave.dec_keys(master_id, made) == made
        (key_id,) = made = master.keys(f"{slave_id}/enc_keys?number=1&size=128")
        assert slave.keys(f"{master_id}/dec_keys?key_ID={key_id}") == made


def test_status_keeps_its_fields(saes, alice):
    alice.wait_for(pool=3)
    status, fields = saes[0].ask("b1/status")
    expected = {
        "source_KME_ID": "alice",
        "target_KME_ID": "bob",
        "master_SAE_ID": "a1",
        "slave_SAE_ID": "b1",
        "key_size": 256,
        "stored_key_count": 3,
        "max_key_count": 3,
        "max_key_per_request": 1024,
        "max_key_size": 8192,
        "min_key_size": 64,
        "max_SAE_ID_count": 0,
    }
    assert status == 200 and fields.items() >= expected.items()


def test_each_refusal_keeps_its_status(saes, alice):
    a1, a2, b1 = saes
    made = b1.enc_keys("a1")
    assert a2.ask("b1/dec_keys", key_ids(made))[0] == 401
    assert a1.dec_keys("b1", made) == made
    assert a1.ask("b1/dec_keys", key_ids(made))[0] == 400
    assert a1.ask("nobody/enc_keys")[0] == 400
    alice.stop()
    assert a1.ask("b1/status")[0] == 503


@pytest.mark.parametrize("release", ["0.2"])
def test_rsa_certificates_and_a_secrets_folder_still_serve(paired, release, either_bin, tmp_path):
    alice, bob = paired
    trial = make_trial(tmp_path / "trial", released_bin(release), ["--rsa"], alice="a1", bob="b1")
    gateway = Gateway(trial / "alice", alice.socket, bin=either_bin).configure('secrets_dir = "."')
    private_keys = list(gateway.folder.glob("*.key"))
    assert private_keys
    for file in private_keys:
        file.chmod(0o644)  # which only secrets_dir allows
    with gateway:
        made = gateway.connect("a1").enc_keys("b1", number=2)
    assert bob.claim("alice", made, "--label", "etsi014:2:a1:b1") == list(made.values())
