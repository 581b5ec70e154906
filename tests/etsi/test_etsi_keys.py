"""Who gets which key."""

import base64
import json
import runpy
import subprocess
import uuid
from concurrent.futures import ThreadPoolExecutor

import pytest
from etsi_qkd_014_client import QKD014Client
from gateways import key_ids
from hosts import ROOT, eventually

NOT_FOUND = (400, {"message": "one or more keys specified are not found on KME"})


def test_the_client_from_pypi_gets_the_same_keys_from_both_gateways(network, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    master, slave = (
        QKD014Client(f"127.0.0.1:{kme.port}", *kme.files_of(sae), str(kme.folder / "ca.crt"))
        for kme, sae in ((network.alice, "a1"), (network.bob, "b1"))
    )
    code, status = master.get_status("b1")
    assert (code, status.source_kme_id, status.target_kme_id) == (200, "alice", "bob")

    for options, number, size in (({}, 1, 32), ({"number": 3, "size": 512}, 3, 64)):
        code, made = master.get_key("b1", **options)
        assert code == 200
        assert [len(base64.b64decode(key.key)) for key in made.keys] == [size] * number
        ids = [key.key_id for key in made.keys]
        code, fetched = slave.get_key_with_key_IDs("a1", ids)
        assert code == 200
        assert [(k.key_id, k.key) for k in fetched.keys] == [(k.key_id, k.key) for k in made.keys]

    code, error = slave.get_key_with_key_IDs("a1", ids)
    assert (code, {"message": error.message}) == NOT_FOUND


def test_curl_gets_the_same_key_from_both_gateways(network):
    def curl(kme, sae, path):
        certificate, key = kme.files_of(sae)
        command = ["curl", "-fsS", "--noproxy", "*", "--cacert", kme.folder / "ca.crt"]
        command += ["--cert", certificate, "--key", key]
        url = f"https://localhost:{kme.port}/api/v1/keys/{path}"
        return json.loads(subprocess.check_output([*command, url]))["keys"]

    (made,) = curl(network.alice, "a1", "b1/enc_keys")
    assert curl(network.bob, "b1", f"a1/dec_keys?key_ID={made['key_ID']}") == [made]


@pytest.mark.parametrize(
    "master, slave", [("a1", "b1"), ("b1", "a1"), ("a2", "b2"), ("a1", "c1"), ("c1", "a2")]
)
def test_either_end_may_be_the_master_with_any_sae_of_any_peer(network, master, slave):
    homes = {"a": network.alice, "b": network.bob, "c": network.carol}
    keys = homes[master[0]].connect(master).enc_keys(slave, number=4)
    assert len(set(keys.values())) == 4
    assert all(str(uuid.UUID(each)) == each for each in keys)
    backwards = list(keys.items())[::-1]
    fetched = homes[slave[0]].connect(slave).dec_keys(master, dict(backwards))
    assert list(fetched.items()) == backwards


def test_a_key_is_delivered_once_among_racing_callers(network, a1):
    keys = a1.enc_keys("b1")
    callers = [network.bob.connect("b1") for _ in range(8)]
    with ThreadPoolExecutor(len(callers)) as pool:
        answers = list(pool.map(lambda sae: sae.ask("a1/dec_keys", key_ids(keys)), callers))
    assert [status for status, _ in answers].count(200) == 1
    assert answers.count(NOT_FOUND) == 7


def test_the_master_cannot_fetch_its_key_again(a1):
    assert a1.ask("b1/dec_keys", key_ids(a1.enc_keys("b1"))) == NOT_FOUND


@pytest.mark.parametrize("caller, master", [("b2", "a1"), ("b1", "a2")])
def test_another_sae_gets_401_and_uses_nothing_up(network, a1, b1, caller, master):
    keys = a1.enc_keys("b1")
    status, error = network.bob.connect(caller).ask(f"{master}/dec_keys", key_ids(keys))
    assert status == 401 and "not made for" in error["message"]
    assert b1.dec_keys("a1", keys) == keys


def test_a_request_for_several_keys_gets_all_or_none(a1, b1):
    keys, foreign = a1.enc_keys("b1", number=3), a1.enc_keys("b2")
    assert b1.ask("a1/dec_keys", key_ids([*keys, str(uuid.uuid4())])) == NOT_FOUND
    assert b1.ask("a1/dec_keys", key_ids([*keys, *foreign]))[0] == 401
    status, error = b1.ask("a1/dec_keys", key_ids([*keys, next(iter(keys)).upper()]))
    assert status == 400 and "twice" in error["message"]
    assert b1.dec_keys("a1", keys) == keys


def test_keys_made_outside_the_gateway_are_not_served(network, b1):
    alice = network.hosts["alice"]
    assert b1.ask("a1/dec_keys", key_ids(alice.new("bob")))[0] == 401
    assert b1.ask("a1/dec_keys", key_ids([alice.get("bob")["id"]])) == NOT_FOUND


def test_the_documented_label_lets_the_command_claim_a_key(network, a1):
    keys = a1.enc_keys("b1")
    claimed = network.hosts["bob"].claim("alice", keys, "--label", "etsi014:2:a1:b1")
    assert claimed == list(keys.values())


def test_status_gives_the_ids_the_pool_and_the_limits(network, a1):
    eventually(lambda: a1.ask("c1/status")[1]["stored_key_count"] == 5, "a full pool")
    assert a1.ask("c1/status") == (
        200,
        {
            "source_KME_ID": "alice",
            "target_KME_ID": "carol",
            "master_SAE_ID": "a1",
            "slave_SAE_ID": "c1",
            "key_size": 256,
            "stored_key_count": 5,
            "max_key_count": 5,
            "max_key_per_request": 1024,
            "max_key_size": 8192,
            "min_key_size": 64,
            "max_SAE_ID_count": 0,
        },
    )
    _, without_pool = a1.ask("b1/status", method="POST")
    assert (without_pool["stored_key_count"], without_pool["max_key_count"]) == (0, 0)


def test_the_limits_in_status_can_be_reached(a1, b1):
    _, status = a1.ask("b1/status")
    for number, size in ((1, "min_key_size"), (status["max_key_per_request"], "max_key_size")):
        keys = a1.enc_keys("b1", number=number, size=status[size])
        assert [8 * len(base64.b64decode(key)) for key in keys.values()] == [status[size]] * number
        assert b1.dec_keys("a1", keys) == keys


def test_no_key_reaches_a_log_or_an_error(spare):
    with spare.alice as near, spare.bob as far:
        slave = far.connect("b1")
        keys = near.connect("a1").enc_keys("b1")
        (key,) = keys.values()
        mistaken = slave.ask("a1/dec_keys", key_ids([key]))
        assert mistaken[0] == 400
        assert slave.ask("a2/dec_keys", key_ids(keys))[0] == 401
        assert slave.dec_keys("a1", keys) == keys
    assert "not made for" in far.log
    for form in (key, base64.b64decode(key).hex()):
        assert form not in near.log + far.log + mistaken[1]["message"]


def test_the_benchmark_claims_every_key_that_it_makes(network, tmp_path):
    alice, bob = network.hosts["alice"], network.hosts["bob"]
    before = bob.status("alice")
    measure = runpy.run_path(ROOT / "tests/bench/etsi_rate.py")["keys_per_second"]
    assert min(measure(alice, bob, tmp_path, 100)) > 0
    after = bob.status("alice")
    assert after["agreements"] - before["agreements"] >= 3 * 128
    assert after["unclaimed"] == before["unclaimed"]
