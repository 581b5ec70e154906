import contextlib
from types import SimpleNamespace

import pytest
from gateways import Gateway, make_trial
from hosts import Host, same_key


@pytest.fixture(scope="session")
def network(tmp_path_factory):
    """alice with her peers bob and carol, each with a gateway. No test may stop any of them."""
    folder = tmp_path_factory.mktemp("network")
    saes = {"alice": "a1,a2", "bob": "b1,b2", "carol": "c1"}
    trial = make_trial(folder / "trial", **saes)
    with contextlib.ExitStack() as stack:
        hosts = {name: stack.enter_context(contextlib.closing(Host(folder, name))) for name in saes}
        alice, *others = hosts.values()
        for other in others:
            alice.add_peer(other, "pool = 5" if other.name == "carol" else "")
            other.add_peer(alice, dial=False)
            other.start(level="info")
        alice.start(level="info")
        for other in others:
            same_key(alice, other)
        gateways = {
            name: stack.enter_context(Gateway(trial / name, host.socket))
            for name, host in hosts.items()
        }
        yield SimpleNamespace(hosts=hosts, **gateways)


@pytest.fixture
def a1(network):
    with contextlib.closing(network.alice.connect("a1")) as connection:
        yield connection


@pytest.fixture
def b1(network):
    with contextlib.closing(network.bob.connect("b1")) as connection:
        yield connection


@pytest.fixture
def spare(network, tmp_path):
    """Gateways of the test's own to the network's daemons, not yet started."""
    trial = make_trial(tmp_path / "trial", alice="a1,a2", bob="b1")
    return SimpleNamespace(
        **{name: Gateway(trial / name, network.hosts[name].socket) for name in ("alice", "bob")}
    )
