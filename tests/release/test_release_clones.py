"""A cloned host that still runs the release."""

from clones import check_the_original_keeps_the_link, clone, link_spoke
from hosts import released_bin


def test_copies_of_a_released_peer_are_told_apart_too(alice, host):
    original = host("bob", bin=released_bin())
    link_spoke(alice, original)
    check_the_original_keeps_the_link(alice, original, clone(original, host, False).start())
