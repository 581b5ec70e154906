"""Two hosts with one identity, as after a paired VM is cloned."""

import pytest
from clones import check_the_original_keeps_the_link, clone, link_spoke
from model_math import FOLLOWER, LEADER
from model_peer import Closed, ModelPeer, pb


@pytest.mark.parametrize("with_store", [False, True], ids=["booted", "running"])
@pytest.mark.parametrize("hub_leads", [True, False], ids=["hub leads", "hub follows"])
def test_one_copy_keeps_the_link_and_the_other_takes_over_when_it_goes(
    by_role, host, hub_leads, with_store
):
    hub, original = by_role if hub_leads else reversed(by_role)
    link_spoke(hub, original)
    copy = clone(original, host, with_store).start()
    check_the_original_keeps_the_link(hub, original, copy)
    original.stop()
    copy.wait_for(state="up")
    made = hub.new()
    assert copy.claim(hub.name, made) == list(made.values())


@pytest.mark.parametrize("role", [LEADER, FOLLOWER], ids=["leading", "following"])
def test_a_rebooted_peer_gets_its_link_while_the_old_one_still_looks_alive(alice, role):
    peer = ModelPeer(alice, role, "pool = 0")
    alice.start()
    old = peer.dial().establish()
    for reboot in range(3):
        peer.store_id, peer.sequence = bytes([reboot + 1] * 16), 0
        new = peer.dial().establish()
        with pytest.raises(Closed) as closed:
            old.receive()
        assert closed.value.reason == pb.Close.REASON_OTHER_COPY
        old = new
    status = alice.wait_for(state="up")
    assert not status["identity_shared"] and not status["last_error"]
    peer.close()
