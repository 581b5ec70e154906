"""What Verifpal finds in each model. docs/internals/model.md explains the results.

A control is a model with one stated edit, or with one secret too many leaked. An attack in one
session is an attack in any number of them, so the controls run with one.
"""

import pytest
from models import (
    announcement,
    break_ed25519,
    break_x25519,
    key_schedule,
    link_after_renewal,
    renewal,
    switch,
    without_psk,
)
from verifpal import check

one_link = pytest.mark.parametrize("build", [announcement, renewal, key_schedule])
either_dials = pytest.mark.parametrize("client", ["alice", "bob"])


# The protocol as it is specified


@one_link
def test_the_psk_withstands_broken_x25519_in_two_sessions(build, tmp_path):
    check(break_x25519(build(), 1), tmp_path, sessions=2, may_truncate=build is renewal)


@one_link
@either_dials
def test_the_psk_withstands_broken_x25519_and_ed25519(build, client, tmp_path):
    check(break_ed25519(break_x25519(build(client), 1)), tmp_path)


@one_link
def test_tls_alone_is_enough_while_it_holds(build, tmp_path):
    check(without_psk(build()), tmp_path)


def test_a_new_psk_withstands_broken_x25519_and_ed25519_on_both_links(tmp_path):
    check(break_ed25519(break_x25519(link_after_renewal(), 1, 2)), tmp_path)


def test_the_old_psk_may_leak_later_if_the_renewals_key_exchange_held(tmp_path):
    check(break_x25519(link_after_renewal(old_psk_leaks=True), 2), tmp_path)


@either_dials
def test_broken_x25519_and_ed25519_do_not_fake_a_switch_to_an_announced_key(client, tmp_path):
    check(break_ed25519(break_x25519(switch(client), 1, 2)), tmp_path)


@either_dials
def test_broken_x25519_does_not_fake_a_switch_to_a_declared_key(client, tmp_path):
    check(break_x25519(switch(client, declared=True), 1, 2), tmp_path)


# Attacks on the protocol as it is specified


@one_link
def test_with_no_psk_broken_x25519_breaks_everything(build, tmp_path):
    model = without_psk(break_x25519(build(), 1))
    check(model, tmp_path, broken=model.queries)


def test_a_leak_of_the_old_psk_reveals_the_new_if_the_renewals_x25519_is_broken(tmp_path):
    model = break_x25519(link_after_renewal(old_psk_leaks=True), 1, 2)
    check(model, tmp_path, broken=model.queries)


def test_broken_x25519_and_ed25519_fake_a_switch_to_a_declared_key(tmp_path):
    """The proof in Hello does not cover the key that the caller presented."""
    model = break_ed25519(break_x25519(switch(declared=True), 1, 2))
    check(model, tmp_path, broken={"switch"})


# Controls: each takes one thing out of the protocol


def test_control_a_root_without_the_link_key(tmp_path):
    model = break_x25519(key_schedule(), 1).edit("_link1, equalized", "_tls1, equalized")
    check(model, tmp_path, broken=model.queries)


def test_control_an_announcement_with_no_mac(tmp_path):
    model = break_x25519(announcement(), 1).without_check("announce_mac")
    check(model, tmp_path, broken={"next key"})


def test_control_an_announcement_whose_mac_leaves_out_the_senders_key(tmp_path):
    model = break_ed25519(break_x25519(switch(), 1, 2))
    for key in "alice_public", "alice_next_public":
        model = model.edit(f"CONCAT({key}, nil,", "CONCAT(nil,")
    check(model, tmp_path, broken={"switch"})


def test_control_a_renewal_with_no_mac(tmp_path):
    model = break_x25519(renewal(), 1).without_check("renew_mac")
    check(model, tmp_path, broken={"request", "leader's next_proof", "follower's next_proof"})


def test_control_an_announcements_answer_with_no_mac(tmp_path):
    model = break_x25519(announcement(), 1).without_check("announce_answer")
    check(model, tmp_path, broken={"result"})


def test_control_a_renewals_answer_with_no_mac(tmp_path):
    model = break_x25519(renewal(), 1).without_check("renew_answer")
    check(model, tmp_path, broken={"result", "follower's next_proof"})


def test_control_a_renewal_whose_mac_leaves_out_the_next_proofs(tmp_path):
    model = break_x25519(renewal(), 1).edit(", CONCAT(alice_next_proof1, bob_next_proof1)", "")
    check(model, tmp_path, broken={"leader's next_proof", "follower's next_proof"})


def test_control_a_new_psk_that_does_not_depend_on_the_old(tmp_path):
    model = break_x25519(renewal(), 1).edit("_link1, CONCAT(l_next_psk", "_tls1, CONCAT(l_next_psk")
    check(model, tmp_path, broken={"leader's next PSK", "follower's next PSK"})


def test_control_a_new_psk_that_depends_on_the_old_alone(tmp_path):
    model = break_x25519(link_after_renewal(old_psk_leaks=True), 2)
    for host in "alice", "bob":
        model = model.edit(f"{host}_link1, CONCAT(l_next_psk", "psk, CONCAT(l_next_psk")
    check(model, tmp_path, broken=model.queries)


# The check itself


def test_a_model_that_does_not_parse_fails(tmp_path):
    model = key_schedule().edit("generates equalized", "invents equalized")
    with pytest.raises(AssertionError, match="parse error"):
        check(model, tmp_path)


def test_a_model_whose_honest_run_stops_early_fails(tmp_path):
    model = key_schedule().edit("bob_proof1 = MAC(bob_link1", "bob_proof1 = MAC(bob_tls1")
    with pytest.raises(AssertionError, match="ASSERT"):
        check(model, tmp_path)
