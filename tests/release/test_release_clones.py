"""Cloned hosts, where one end of the link still runs a release."""

import pytest
from clones import check_the_original_keeps_the_link, clone, link_spoke


def test_copies_of_a_released_peer_are_told_apart_too(alice, host, released_host):
    original = released_host("bob")
    link_spoke(alice, original)
    check_the_original_keeps_the_link(alice, original, clone(original, host, False).start())


@pytest.mark.parametrize("release", ["0.2"])  # 0.1 does not look for copies
def test_a_released_hub_tells_todays_copies_apart(bob, host, released_host):
    hub = released_host("alice")
    link_spoke(hub, bob)
    check_the_original_keeps_the_link(hub, bob, clone(bob, host, False).start())
