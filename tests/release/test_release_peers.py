"""A released daemon as today's peer."""

import pytest
from hosts import pair
from key_checks import assert_either_makes_one_time_keys, assert_either_rotates, version_of


@pytest.mark.parametrize("with_psk", [False, True], ids=["no psk", "psk"])
@pytest.mark.parametrize("dialler", ["old dials", "new dials"])
def test_the_released_daemon_shares_every_kind_of_key_with_todays(
    old_and_new, release, dialler, with_psk
):
    old, new = old_and_new
    hosts = (old, new) if dialler == "old dials" else (new, old)
    pair(*hosts, psk=old.out("genpsk") if with_psk else None)
    assert version_of(old) == f"{release}.0" != version_of(new)
    assert {old.status()["role"], new.status()["role"]} == {"leader", "follower"}
    use = ("--label", "backup", "--bits", 1024)
    assert old.get(*use) == new.get(*use) | {"peer": new.name}
    assert_either_rotates(old, new)
    assert_either_makes_one_time_keys(old, new, 1)
    assert_either_makes_one_time_keys(old, new, 200)


def test_pools_fill_and_serve_across_versions(old_and_new):
    old, new = old_and_new
    pair(old, new, "pool = 20", both_dial=True)
    for each in (old, new):
        each.wait_for(pool=20)
    assert_either_makes_one_time_keys(old, new, 30)
    for each in (old, new):
        each.wait_for(pool=20)


@pytest.mark.parametrize(
    "machine",
    [
        "{ batch = 1 }",
        '{ k = 2, n = 100, l = 5, m = 2, rule = "random-walk", batch = 1024 }',
        '{ n = 100, l = 3, m = 3, rule = "anti-hebbian" }',
    ],
)
def test_other_machines_agree_across_versions(old_and_new, machine):
    pair(*old_and_new, f"machine = {machine}")
    assert_either_makes_one_time_keys(*old_and_new, 5)
