"""What Verifpal finds in a join, for each fate of the token. See docs/internals/model.md.

A search that changes the messages of both links at once takes minutes. So most claims are checked
in two halves: the attacker changes the joining link, or records it and changes the real link.
"""

from join_models import bound_invitation, break_tls, join, joining_link
from models import break_ed25519, break_x25519
from verifpal import check

BOTH_PSKS = {"inviter's PSK", "joiner's PSK"}


# The token stays secret


def test_a_secret_token_protects_the_joining_link_from_broken_x25519_and_ed25519(tmp_path):
    check(break_ed25519(break_x25519(joining_link(), 1)), tmp_path)


def test_a_secret_token_protects_the_first_key_though_both_handshakes_are_broken(tmp_path):
    check(break_ed25519(break_tls(join())), tmp_path)


# The token leaks after its use, and the joining link's key exchange holds


def test_a_later_leak_does_not_reveal_the_pairs_psk(tmp_path):
    check(break_ed25519(joining_link(token_leaks=True)), tmp_path)


def test_after_that_leak_the_first_key_withstands_broken_x25519_and_ed25519(tmp_path):
    model = join(recorded=True, token_leaks=True, leader="inviter")
    check(break_ed25519(break_x25519(model, 2)), tmp_path)


# The token leaks after its use, and the joining link's X25519 is broken


def test_a_later_leak_and_broken_x25519_reveal_the_pairs_psk_but_change_no_pinned_key(tmp_path):
    check(break_x25519(joining_link(token_leaks=True), 1), tmp_path, broken=BOTH_PSKS)


def test_a_pair_whose_psk_is_revealed_falls_with_the_real_links_x25519(tmp_path):
    model = break_x25519(join(recorded=True, token_leaks=True), 1, 2)
    check(model, tmp_path, broken=model.queries)


def test_a_pair_whose_psk_is_revealed_is_safe_while_the_real_links_tls_holds(tmp_path):
    check(break_x25519(join(recorded=True, token_leaks=True), 1), tmp_path)


# The token is read before its use


def test_a_thief_can_join_but_cannot_pose_as_the_inviter(tmp_path):
    model = joining_link().leak("token_secret")
    check(model, tmp_path, broken={"real key", "inviter's PSK"})


def test_a_thief_who_joins_gets_the_inviters_first_key(tmp_path):
    model = join().leak("token_secret").asking("inviter's key")
    check(model, tmp_path, broken=model.queries)


def test_a_thief_who_lets_the_real_joiner_go_first_gets_no_key(tmp_path):
    check(join(recorded=True).leak("token_secret"), tmp_path)


def test_a_thief_cannot_replace_the_psk_of_a_bound_invitation(tmp_path):
    check(bound_invitation().leak("token_secret"), tmp_path, sessions=2)


def test_a_thief_who_breaks_ed25519_can_pose_as_either_host(tmp_path):
    model = break_ed25519(joining_link().leak("token_secret"))
    check(model, tmp_path, broken=model.queries)


def test_a_thief_who_breaks_ed25519_can_replace_the_psk_of_a_bound_invitation(tmp_path):
    model = break_ed25519(bound_invitation().leak("token_secret"))
    check(model, tmp_path, broken=model.queries)


# The inviter's state file is read before the join


def test_the_temporary_psk_alone_lets_nobody_join(tmp_path):
    check(joining_link().leak("inviter_temporary_psk"), tmp_path)


def test_the_temporary_psk_and_broken_x25519_reveal_the_pairs_psk(tmp_path):
    model = break_x25519(joining_link(recorded=True), 1).leak("inviter_temporary_psk")
    check(model, tmp_path, broken=BOTH_PSKS)


# Controls: each takes one thing out of the protocol


def test_control_a_temporary_psk_with_the_label_of_the_public_id(tmp_path):
    model = break_ed25519(break_x25519(joining_link(), 1))
    model = model.edit("_invitation, l_invitation_psk)", "_invitation, l_invitation_id)")
    check(model, tmp_path, broken=model.queries)


def test_control_a_join_whose_announcement_has_no_mac(tmp_path):
    model = break_x25519(joining_link(), 1).without_check("announce_mac")
    check(model, tmp_path, broken={"real key"})


def test_control_a_pairs_psk_that_does_not_depend_on_the_token(tmp_path):
    model = break_x25519(joining_link(), 1)
    model = model.edit("_link1, CONCAT(l_pair_psk", "_tls1, CONCAT(l_pair_psk")
    check(model, tmp_path, broken=BOTH_PSKS)


def test_control_a_pairs_psk_that_depends_on_the_token_alone(tmp_path):
    model = joining_link(token_leaks=True)
    model = model.edit("_link1, CONCAT(l_pair_psk", "_temporary_psk, CONCAT(l_pair_psk")
    check(model, tmp_path, broken=BOTH_PSKS)


def test_control_a_real_link_that_keeps_the_temporary_psk(tmp_path):
    model = break_x25519(join(recorded=True, token_leaks=True), 2)
    model = model.edit("_pair_psk), nil)", "_temporary_psk), nil)")
    check(model, tmp_path, broken=model.queries)


def test_control_a_joiner_that_does_not_verify_the_inviter(tmp_path):
    model = joining_link().leak("token_secret").edit("inviter_verify1)?", "inviter_verify1)")
    check(model, tmp_path, broken=model.queries)


def test_control_a_signature_that_leaves_out_the_channel(tmp_path):
    """The thief replays the signature of one joining link on another, which takes two sessions."""
    model = bound_invitation().leak("token_secret")
    for host in "joiner", "inviter":
        model = model.edit(f"l_next_identity, {host}_channel,", "l_next_identity,")
    check(model, tmp_path, broken=model.queries, sessions=2)
