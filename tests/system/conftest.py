"""The fixtures that the files of the systemd suite share."""

import pytest
from hosts import same_key
from machines import code_blocks
from systemd_hosts import NAMES, PAIRING, two_systems


@pytest.fixture(scope="session")
def systems():
    """alice and bob, paired by the README's commands as they are written."""
    with two_systems() as (alice, bob):
        alice.allow_ssh_from(bob)
        pair, start, get = code_blocks(PAIRING, "sh")
        bob.as_admin(pair)
        for system in alice, bob:
            system.as_admin(start)
        for system in alice, bob:
            system.readme_key = system.as_admin(get)
            system.sh("usermod --append --groups treekey member")
        alice.peer, bob.peer = bob, alice
        yield {"alice": alice, "bob": bob}


@pytest.fixture(params=NAMES)
def system(systems, request):
    same_key(*systems.values())
    return systems[request.param]
