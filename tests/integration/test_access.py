"""The access rules, with real users and groups."""

import contextlib
import json
import os
import pwd
import uuid

import pytest
from hosts import PATIENCE, eventually, run
from messages import control
from users import OWNER, as_user

OPERATIONS = ["get", "new", "claim", "rotate", "status", "reload"]
NOBODY = as_user("nobody")
FOR_NOBODY = 'users = ["nobody"]\n'
DENIED = control.Failure.CODE_DENIED


def denial(host, *arguments, user=NOBODY):
    result = host.cli(*arguments, status=3, **user)
    assert result.stdout == "" and "access is denied" in result.stderr
    return result.stderr


@pytest.mark.parametrize("granted", OPERATIONS)
def test_a_rule_grants_its_operation_and_no_other(guarded, granted):
    alice, bob = guarded
    alice.grant(FOR_NOBODY + f'allow = ["{granted}"]')
    (one_time,), current = bob.new(), bob.get()["id"]
    commands = [["get"], ["get", "--id", current], ["new"], ["claim", "bob", one_time]]
    for command in [*commands, ["rotate"], ["status"], ["status", "bob"], ["reload"]]:
        if command[0] == granted:
            alice.cli(*command, "--timeout", PATIENCE, **NOBODY)
        else:
            assert f'user nobody "{command[0]}"' in denial(alice, *command)
    if granted == "get":
        assert alice.spawn("watch", **NOBODY).stdout.readline().strip() == bob.get()["key"]
    else:
        assert '"get"' in denial(alice, "watch")
    assert alice.status()["unclaimed"] == (granted != "claim")
    assert bob.status()["unclaimed"] == (granted == "new")
    assert (alice.get()["id"] == current) == (granted != "rotate")


def test_no_form_of_a_command_needs_a_second_grant(guarded):
    alice, bob = guarded
    commands = {
        "get": [["get", "--json"], ["get", "bob", "--json", "--id", bob.get()["id"]]],
        "new": [["new", "--json", "--count", 2]],
        "claim": [["claim", "bob", "--json", *bob.new()]],
        "rotate": [["rotate", "--json"], ["rotate", "bob", "--json"]],
        "status": [["status", "--json"], ["status", "--prometheus"]],
    }
    for granted, forms in commands.items():
        alice.grant(FOR_NOBODY + f'allow = ["{granted}"]\npeers = ["bob"]')
        for form in forms:
            printed = alice.out(*form, "--timeout", PATIENCE, **NOBODY)
            assert '"bob"' in printed
            if granted == "rotate":
                assert json.loads(printed) == {
                    "peer": "bob",
                    "id": alice.get()["id"],
                    "changed": True,
                }
    assert alice.out("pubkey", **NOBODY) == alice.public_key
    alice.grant(FOR_NOBODY + 'allow = ["reload"]')
    (alice.folder / "peers.d").chmod(0o775)
    alice.cli("peer", "remove", "bob", **NOBODY)
    alice.cli("peer", "add", "bob", bob.public_key, **NOBODY)
    assert json.loads(alice.out("status", "--json"))["denials"] == 0


def test_no_rules_leave_all_open_and_none_binds_root_or_the_daemons_user(guarded):
    alice, bob = guarded
    key = bob.get()["key"]
    assert alice.out("get", **NOBODY) == key
    alice.grant(f'users = ["root", "{OWNER}"]\nallow = []')
    denial(alice, "get")
    assert alice.out("get") == alice.out("get", **as_user(OWNER)) == key


def test_groups_count_unless_a_rule_names_the_user(guarded):
    alice, _ = guarded
    uid = pwd.getpwnam("sys").pw_uid
    alice.grant('groups = ["mail", "nogroup"]', f'users = [{uid}]\nallow = ["status"]')
    alice.cli("get", **NOBODY)
    alice.cli("get", **as_user("bin", "mail"))
    denial(alice, "get", user=as_user("bin"))
    denial(alice, "get", user=as_user("sys", "mail"))
    alice.cli("status", **as_user("sys", "mail"))


def test_only_a_final_star_is_special_in_a_label(guarded):
    alice, _ = guarded
    alice.grant(FOR_NOBODY + 'labels = ["app/*", "a*b", "[x]?", " pad "]')
    for label in "app/", "app/1/2", "a*b", "[x]?", " pad ":
        alice.cli("get", "--label", label, **NOBODY)
    for label in "", "app", "App/1", "axb", "a*bc", "x1", "pad":
        assert f'under the label "{label}"' in denial(alice, "get", "--label", label)


def test_one_rule_must_grant_the_whole_request(guarded):
    alice, _ = guarded
    alice.grant(
        FOR_NOBODY + 'allow = "get"\nlabels = "a"', FOR_NOBODY + 'allow = "new"\nlabels = "b"'
    )
    alice.cli("new", "--label", "b", **NOBODY)
    denial(alice, "get", "--label", "b")


def test_a_caller_learns_nothing_of_other_peers(guarded, host):
    alice, bob = guarded
    alice.add_peer(host("carol"), dial=False)
    alice.grant(FOR_NOBODY + 'peers = ["bob", "carola"]')
    assert alice.out("get", **NOBODY) == bob.get()["key"]
    for form in [], ["--json"], ["--prometheus"]:
        shown = alice.out("status", *form, **NOBODY)
        assert "bob" in shown and "carol" not in shown
    for command in "get", "status", "rotate":
        assert denial(alice, command, "carol").replace("carol", "dave") == denial(
            alice, command, "dave"
        )
    assert "did you mean" not in alice.cli("get", "carola", status=5, **NOBODY).stderr
    with alice.peer_file("carol").open("a") as file:
        file.write("colour = 1\n")
    assert "carol" not in alice.cli("reload", "--socket", alice.socket, status=2, **NOBODY).stderr


def test_a_key_under_another_label_looks_like_none(guarded):
    alice, bob = guarded
    alice.grant(FOR_NOBODY + 'labels = ["mine"]')
    made, absent = bob.new("--label", "theirs"), str(uuid.uuid4())

    def answer(key_id, label):
        result = alice.cli("claim", "bob", key_id, "--label", label, status=None, **NOBODY)
        return result.returncode, result.stdout, result.stderr.replace(key_id, "ID")

    for label, status in ("mine", 5), ("theirs", 3):
        assert answer(*made, label) == answer(absent, label)
        assert answer(absent, label)[0] == status
    assert alice.claim("bob", made, "--label", "theirs") == list(made.values())


def test_a_claim_that_spans_frames_is_judged_by_the_frame_that_counts(guarded):
    alice, bob = guarded
    alice.grant(FOR_NOBODY + 'labels = ["mine"]')
    token = os.urandom(16)

    def claim(made, first_label, last_label):
        first, last = ([uuid.UUID(each).bytes] for each in made)
        client.request(more=True, claim={"ids": first, "label": first_label, "token": token})
        return client.call(claim={"ids": last, "label": last_label, "token": token})

    theirs, mine = (bob.new("--count", 2, "--label", label) for label in ("theirs", "mine"))
    with alice.connect_as("nobody") as client:
        refused = claim(theirs, b"mine", b"theirs")
        assert refused.failure.code == DENIED and not refused.keys
        assert claim(theirs, b"theirs", b"mine").failure.code == control.Failure.CODE_UNKNOWN_KEY
        assert [str(uuid.UUID(bytes=key.id)) for key in claim(mine, b"", b"mine").keys] == [*mine]
    assert alice.claim("bob", theirs, "--label", "theirs") == list(theirs.values())


def test_a_claim_that_loses_its_grant_halfway_uses_nothing_up(guarded):
    alice, bob = guarded
    alice.grant(FOR_NOBODY)
    made = bob.new("--count", 1600, "--bits", 8192)
    with alice.connect_as("nobody") as client:
        ids = [uuid.UUID(each).bytes for each in made]
        reply = client.call(claim={"ids": ids, "token": os.urandom(16)})
        alice.grant(FOR_NOBODY + 'allow = ["get"]')
        while reply.more:
            reply = client.reply()
    assert reply.failure.code == DENIED
    assert alice.claim("bob", made) == list(made.values())


def test_a_request_of_a_later_version_is_denied(guarded):
    alice, _ = guarded
    alice.grant(FOR_NOBODY)
    with alice.connect_as("nobody") as client:
        client.sendall(b"\0\0\0\3\xa2\x06\0")  # an empty message in field 100
        assert client.reply().failure.code == DENIED
        assert client.call(get={}).keys


def test_a_reload_takes_the_grant_from_a_running_watch_and_an_open_connection(
    guarded, public_folder
):
    alice, _ = guarded
    alice.grant(FOR_NOBODY)
    folder = public_folder / "out"
    folder.mkdir()
    folder.chmod(0o777)
    watcher = alice.spawn("watch", "--out", folder / "key", **NOBODY)
    eventually((folder / "key").exists, "the key's file")
    with alice.connect_as("nobody") as client:
        assert client.call(get={}).keys
        alice.grant(FOR_NOBODY + 'allow = ["status"]')
        assert client.call(get={}).failure.code == DENIED
    assert watcher.wait(PATIENCE) == 3 and "access is denied" in watcher.stderr.read()
    assert not (folder / "key").exists()


def test_access_shows_a_caller_its_rules_and_root_anybodys(guarded):
    alice, _ = guarded
    assert alice.out("access", **NOBODY) == "nobody may do anything."
    alice.grant(FOR_NOBODY + 'allow = ["get", "new"]\nlabels = ["a*"]', 'groups = ["bin"]')
    own = json.loads(alice.out("access", "--json", **NOBODY))
    rule = {"name": "rule0", "allow": ["get", "new"], "peers": None, "labels": ["a*"]}
    assert (own["user"], own["unrestricted"], own["rules"]) == ("nobody", False, [rule])
    assert json.loads(alice.out("access", "nobody", "--json")) == own | {"may_open_socket": False}
    assert alice.out("access", **NOBODY).split()[-4:] == ["rule0", "get,new", "(all)", '"a*"']
    assert "rule1" in alice.out("access", "bin")
    assert "may do nothing" in alice.out("access", **as_user("sys"))
    assert json.loads(alice.out("access", "nobody", "--json", **NOBODY)) == own
    assert "sudo" in denial(alice, "access", "bin")
    assert "there is no user" in alice.cli("access", "no-such-user", status=2).stderr


def test_denials_are_counted_and_logged_within_the_limit_for_each_user(guarded):
    alice, _ = guarded
    alice.grant('users = ["bin"]\nallow = ["get"]')
    with alice.connect_as("nobody") as client:
        for _ in range(50):
            assert client.call(get={"label": b"a\nb"}).failure.code == DENIED
    denial(alice, "rotate", user=as_user("bin"))
    assert "\ntreekey_denials_total 51\n" in alice.out("status", "--prometheus")
    assert json.loads(alice.out("status", "--json"))["denials"] == 51
    assert 1 <= alice.log.count('the user nobody "get"') <= 11 and "a\nb" not in alice.log
    assert 'the user bin "rotate"' in alice.log

    key = json.loads(alice.out("get", "--json", **as_user("bin")))
    assert f"get by uid {pwd.getpwnam('bin').pw_uid} gave key {key['id']}" in alice.log
    assert key["key"] not in alice.log


@pytest.mark.parametrize(
    ("rule", "line", "cause"),
    [
        (FOR_NOBODY + 'allow = ["gte"]', 3, 'did you mean "get"'),
        (FOR_NOBODY + 'allow = ["watch"]', 3, 'did you mean "get"'),
        (FOR_NOBODY + 'allow = ["everything"]', 3, "choose from get, new"),
        (FOR_NOBODY + 'label = ["a"]', 3, "labels"),
        (FOR_NOBODY + 'peers = ["*"]', 3, "leave it out"),
        ('users = ["no-such-user"]', 2, "there is no user"),
        ("users = [-1]", 2, "there is no user"),
        ('allow = ["get"]\ngroups = ["no-such-group"]', 3, "there is no group"),
        ('allow = ["get"]', 1, "names nobody"),
        ("users = []", 1, "names nobody"),
    ],
)
def test_a_mistake_in_a_rule_is_named_with_its_file_and_line(alice, rule, line, cause):
    alice.config.write_text(f"[access.app]\n{rule}\n")
    message = run("treekeyd", "--check", "-c", alice.config, status=2).stderr
    assert f"{alice.config}:{line}:" in message and cause in message


def test_a_peer_that_a_rule_names_can_be_removed(guarded):
    alice, _ = guarded
    alice.grant(FOR_NOBODY + 'peers = ["bob"]')
    alice.cli("peer", "remove", "bob")
    alice.cli("get", "bob", status=5, **NOBODY)


@pytest.mark.parametrize(("files", "shared"), [(4096, 1024), (300, 100)])
def test_no_user_can_take_all_the_connections(guarded, many_files, files, shared):
    alice, _ = guarded
    alice.stop()
    alice.start(prefix=["prlimit", f"--nofile={files}"])
    with contextlib.ExitStack() as stack:
        hoard = [stack.enter_context(alice.connect_as("nobody")) for _ in range(shared + 20)]
        assert hoard[shared - 1].call(get={}).keys
        assert "which is the limit" in hoard[shared].reply().failure.message
        others = [stack.enter_context(alice.connect_as("bin")) for _ in range(33)]
        assert all(each.call(get={}).keys for each in others[:32])
        assert "which is the limit" in others[32].reply().failure.message
        alice.cli("rotate", "--timeout", PATIENCE)
