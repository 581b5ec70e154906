import base64

import pytest
from hosts import BIN, released_bin


@pytest.fixture
def released_host(host):
    """Makes hosts whose daemon and client are the released ones."""
    return lambda name, **options: host(name, bin=released_bin(), **options)


@pytest.fixture(params=["leader", "follower"])
def released_pair(request, released_host):
    """Two released hosts, not yet started. The first takes each role in turn."""
    hosts = released_host("alice"), released_host("bob")
    leader, follower = sorted(hosts, key=lambda each: base64.b64decode(each.public_key))
    return (leader, follower) if request.param == "leader" else (follower, leader)


@pytest.fixture
def old_and_new(released_pair):
    """A released host, in each role in turn, and one of today's. Neither is started."""
    old, new = released_pair
    new.bin = BIN
    return old, new


@pytest.fixture(params=["released", "today"])
def either_bin(request):
    """The released programs, then today's. What passes with both has not changed."""
    return released_bin() if request.param == "released" else BIN
