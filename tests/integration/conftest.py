import contextlib

import pytest


@pytest.fixture
def model(alice):
    """Makes the model peer, in the given role, and starts alice."""
    # Not at the top, since test_python.py also runs under a Python that has no pyOpenSSL.
    from model_peer import ModelPeer

    with contextlib.ExitStack() as stack:

        def make(role, *lines, **options):
            peer = ModelPeer(alice, role, *lines, **options)
            stack.callback(peer.close)
            alice.start()
            return peer

        yield make
