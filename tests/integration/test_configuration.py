"""Configuration, identity and PSK files: as people save them, and as they get them wrong."""

import base64
import os
import re

import pytest
from hosts import run, same_key

KEY = base64.b64encode(bytes(range(32))).decode()
OTHER_KEY = base64.b64encode(bytes(range(1, 33))).decode()
PEER = f'[peers.bob]\npublic_key = "{KEY}"\n'


def check(host, status):
    return run("treekeyd", "--check", "-c", host.config, status=status).stderr


@pytest.mark.parametrize(
    ("text", "line", "remedy"),
    [
        ('\nrotat = "2m"', 2, 'did you mean "rotate"'),
        ("colour = 3", 1, "the settings here are listen"),
        ("[machin]\nk = 3", 1, 'did you mean "machine"'),
        (PEER + 'adress = "a"', 3, 'did you mean "address"'),
        ("rotate = 2m", 1, "not valid TOML"),
        ('rotate = "2m"\nrotate = "3m"', 2, "not valid TOML"),
        ('rotate = "999ms"', 1, 'at least "1s"'),
        ('keepalive = "0s"', 1, 'at least "1s"'),
        (PEER + 'keep_alive = "1m"', 3, 'did you mean "keepalive"'),
        ('[machine]\ninputs = "hash"', 2, "auto, vectors or seed"),
        ('keep = "soon"', 1, "keep"),
        ('keep = "-5s"', 1, "keep"),
        ("keep = nan", 1, "keep"),
        ('listen = "::1"', 1, "in brackets"),
        ('listen = "127.0.0.1:65536"', 1, "from 1 to 65535"),
        ('listen = "7423"', 1, "not an address"),
        ("listen = [7423]", 1, "double quotes"),
        ('runtime_dir = ""', 1, "not a path"),
        ("[machine]\nk = 17", 2, "from 1 to 16"),
        ("[machine]\nn = 4097", 2, "from 1 to 4096"),
        ("[machine]\nl = 64", 2, "from 1 to 63"),
        ("[machine]\nm = 9", 2, "(?i)m.*l"),
        ("[machine]\nn = 41", 2, "at least 124"),
        ("[machine]\nbatch = 0", 2, "from 1 to 1024"),
        ('[machine]\nk = "three"', 2, "whole number from 1 to 16"),
        ('[machine]\nk = "17"', 2, "from 1 to 16"),
        ("[machine]\nk = 3.5", 2, "whole number from 1 to 16"),
        ("[machine]\nrule = \u201chebbian\u201d", 2, "curly quote"),
        (PEER + 'address = "https://bob.example:7002"', 3, "is a URL"),
        ('[machine]\nrule = "oja"', 2, "hebbian"),
        ("[peers.bob]\npool = 1", 1, "treekey pubkey"),
        ('[peers.bob]\npublic_key = "AAAA"', 2, "3 bytes, not 32.*treekey pubkey"),
        ('[peers."../bob"]', 1, "cannot name a peer"),
        ("[[peers]]", 1, r"single \[brackets\]"),
        (PEER + "pool = 10001", 3, "from 0 to 10000"),
        (PEER + 'address = "bob:0"', 3, "cannot be dialled"),
        (PEER + 'require_post_quantum = "no"', 3, "true or false"),
        (PEER + 'psk_file = "absent"', 3, "absent"),
        (PEER + f'[peers.carol]\npublic_key = "{KEY}"', 4, "same public_key as bob"),
        ("a" + ".a" * 5000 + " = 1", 1, "limit on nesting"),
        ("a = " + "[" * 5000, 1, "not valid TOML"),
    ],
    ids=lambda value: str(value)[-24:],
)
def test_an_error_names_the_file_the_line_and_the_remedy(alice, text, line, remedy):
    alice.config.write_text(text)
    message = check(alice, 2)
    assert f"{alice.config}:{line}: " in message and re.search(remedy, message)
    # At the level "info", a user other than root is first told of the limit on locked memory.
    assert run("treekeyd", "-c", alice.config, "--log-level=warning", status=2).stderr == message


def test_an_error_in_peers_d_names_that_file(alice, bob):
    alice.add_peer(bob, "pol = 3")
    assert f'{alice.peer_file("bob")}:4: unknown setting "pol"' in check(alice, 2)


def test_a_peer_cannot_be_defined_twice(alice, bob):
    alice.add_peer(bob)
    alice.configure(PEER)
    assert "also defined at" in check(alice, 2)


def test_a_missing_configuration_says_to_run_init(tmp_path):
    assert "treekey init" in run("treekeyd", "-c", tmp_path / "none.toml", status=2).stderr


def test_a_configuration_over_the_size_limit_is_refused(alice):
    alice.configure("#" * (4 << 20))
    assert "limit" in check(alice, 2)


SAVED = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16-be": lambda text: ("\ufeff" + text).encode("utf-16-be"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "spaces": lambda text: ("\n  " + text.replace("\n", " \t\n ")).encode(),
    "no final newline": lambda text: text.rstrip().encode(),
}


@pytest.mark.parametrize("form", SAVED)
def test_files_as_people_save_them_give_the_same_link(alice, bob, form):
    alice.add_peer(bob, psk=KEY)
    bob.add_peer(alice, psk=KEY)
    files = [each for each in alice.folder.rglob("*") if each.is_file()]
    assert len(files) == 4
    for file in files:
        file.write_bytes(SAVED[form](file.read_text()))
    assert same_key(alice.start(), bob.start())


def test_values_may_be_in_another_letter_case(alice, bob):
    loud = 'rotate = "2M"', "require_post_quantum = True", 'machine.rule = "Random-Walk"'
    alice.add_peer(bob, *loud, psk=KEY)
    bob.add_peer(alice, 'machine.rule = "random-walk"', psk=KEY)
    assert same_key(alice.start(level="DEBUG"), bob.start())


@pytest.mark.parametrize("name", ["identity.key", "peers.d/bob.psk"])
@pytest.mark.parametrize("mode", [0o640, 0o604, 0o620])
def test_a_secret_that_others_can_reach_is_refused(alice, bob, name, mode):
    alice.add_peer(bob, psk=KEY)
    assert (alice.folder / name).stat().st_mode & 0o777 == 0o600
    (alice.folder / name).chmod(mode)
    assert f"chmod 600 {alice.folder / name}" in check(alice, 2)


@pytest.mark.parametrize("name", ["identity.key", "peers.d/bob.psk"])
@pytest.mark.parametrize("content", ["", "\n", KEY[:40], KEY + KEY, f"{KEY}\n{OTHER_KEY}", KEY[1:]])
def test_a_damaged_secret_is_refused_and_never_echoed(alice, bob, name, content):
    alice.add_peer(bob, psk=KEY)
    (alice.folder / name).write_text(content)
    message = check(alice, 2)
    assert name in message and KEY[4:20] not in message


@pytest.mark.parametrize(
    "text", [KEY, f'{PEER}psk_file = "{KEY}"', f'{PEER}psk = "{KEY}"', f"{PEER}psk_file = {KEY}"]
)
def test_a_psk_pasted_into_the_configuration_is_not_echoed(alice, text):
    alice.config.write_text(text)
    assert KEY[4:20] not in check(alice, 2)


def test_no_form_of_a_secret_in_place_of_a_path_is_echoed(alice):
    pem = (alice.folder / "identity.key").read_text()
    body = pem.splitlines()[1]
    for pasted in (pem, body, KEY.rstrip("="), bytes(range(32)).hex()):
        alice.config.write_text(f'identity = """{pasted}"""')
        message = check(alice, 2)
        assert "holds a key" in message and body[-16:] not in message and pasted not in message


def test_one_credential_cannot_stand_for_two_files(alice, bob, host, tmp_path):
    alice.add_peer(bob, 'psk_file = "a/link.psk"')
    alice.add_peer(host("carol"), 'psk_file = "b/link.psk"')
    (tmp_path / "link.psk").write_text(KEY)
    credentials = {"CREDENTIALS_DIRECTORY": tmp_path}
    assert "rename one" in run("treekeyd", "-c", alice.config, env=credentials, status=2).stderr


def test_a_fifo_in_place_of_a_secret_does_not_hang_the_start(alice):
    (alice.folder / "identity.key").unlink()
    os.mkfifo(alice.folder / "identity.key", 0o600)
    assert "identity.key" in check(alice, 2)


def test_relative_paths_start_at_the_main_files_folder(alice, tmp_path):
    run("treekeyd", "--check", env={"TREEKEY_CONFIG": "alice/treekeyd.toml"}, cwd=tmp_path)
    assert alice.start(cwd="/").socket.is_socket()


def test_a_second_daemon_leaves_the_first_alone(paired):
    alice, _ = paired
    assert "another treekeyd" in run("treekeyd", "-c", alice.config, status=1).stderr
    assert alice.get()


def test_a_port_in_use_is_named(alice, bob):
    bob.config.write_text(alice.start().config.read_text())
    assert f"cannot listen on {alice.address}" in run("treekeyd", "-c", bob.config, status=1).stderr
