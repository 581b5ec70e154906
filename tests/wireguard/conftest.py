import contextlib

import pytest
from tunnels import Network


@pytest.fixture
def network(public_folder):
    with contextlib.ExitStack() as stack:
        yield Network(stack, public_folder)


@pytest.fixture
def ready(network):
    """A hub and the spoke bob, with a static key, and with their daemons and services running."""
    bob = network.add_spoke("bob")
    network.bring_up()
    network.start(network.hub, bob)
    return network.hub, bob


@pytest.fixture
def keyed(network, ready):
    """As `ready`, with the tunnel keyed."""
    network.pair(ready[1])
    network.await_keyed(ready[1])
    return ready
