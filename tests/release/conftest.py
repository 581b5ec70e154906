import base64

import pytest
from hosts import BIN, released_bin
from installations import call

RELEASES = ["0.1", "0.2"]


@pytest.fixture(params=RELEASES)
def release(request):
    """Each released version in turn. A test that suits only some parametrizes this name itself."""
    return request.param


@pytest.fixture
def released_host(host, release):
    """Makes hosts whose daemon and client are the released ones."""
    return lambda name, **options: host(name, bin=released_bin(release), **options)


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
def either_bin(request, release):
    """The released programs, then today's. What passes with both has not changed."""
    return released_bin(release) if request.param == "released" else BIN


@pytest.fixture(params=[*RELEASES, "today"])
def version(request):
    """Each released version, then today's. A test may parametrize this name itself."""
    return request.param


@pytest.fixture
def each_bin(version):
    return BIN if version == "today" else released_bin(version)


@pytest.fixture(scope="session")
def todays_prefix(tmp_path_factory):
    prefix = tmp_path_factory.mktemp("prefix")
    call("cmake", "--install", BIN.parent, "--prefix", prefix)
    return prefix
