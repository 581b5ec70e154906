"""How `join` reads a token: from where, in what shape, and with what in it."""

import os
import select
import termios
import textwrap

import pytest
import tokens
from hosts import PATIENCE, eventually, run
from invitations import Temporary, files_of, invite, join, peers_listed, reveals, traces_of


@pytest.fixture
def token(alice):
    """It suggests the name alice. No test here starts a daemon that would dial its address."""
    return tokens.altered(invite(alice, "bob"), name=b"alice")


@pytest.fixture
def newcomer(host):
    """A host with no configuration, so that any write shows."""
    return host("newcomer", init=False)


def check_taken(joiner, token):
    """Also takes the entry away again, so that the next `join` has to write it."""
    entry = joiner.peer_file("alice")
    (address,) = tokens.decode(token).addresses
    assert set(entry.read_text().splitlines()) == {
        "[peers.alice]",
        f'invitation = "{Temporary(token).id}"',
        f'address = "{address.decode()}"',
    }
    assert not reveals(traces_of(joiner), token)
    entry.unlink()


def wrapped(token, margin="", end="\n", width=60):
    return "".join(margin + line + end for line in textwrap.wrap(token, width))


def test_a_token_survives_a_mailer_or_a_chat(bob, token):
    for text in [
        wrapped(token),
        wrapped(token, "    ", "\r\n"),
        wrapped(token, "> > ", width=25),
        wrapped(token, "\t| ", " \\\n"),
        wrapped(token, end="=\r\n"),  # quoted-printable
        wrapped(token, "\u00a0\u00a0", "\u200b\u00ad\n"),
        f'"{token}"',
        f"\u201c{token}\u201d.",
        f"```\n{wrapped(token)}```\n",
        token.upper(),
        token.replace("-", "-\n"),
        f"Hi Bob,\n\nrun treekey join and paste this: {token}\n\nBe a dear, add a beef.\nAda\n",
        f'{{"token":"{token}","expires":"2030-01-01T00:00:00Z"}}\n',
        f"{token}\n\n> On Monday, Ada wrote:\n{wrapped(token, '> ')}",
        "\ufeff" + token,
    ]:
        assert bob.cli("join", input=text, status=None).returncode == 0, text
        check_taken(bob, token)


def test_a_bad_token_is_named_before_anything_is_written(newcomer, alice, token):
    def flipped(index):
        return token[:index] + ("1" if token[index] == "0" else "0") + token[index:][1:]

    start, secret = len(tokens.PREFIX), tokens.decode(token).secret
    for text, cause in [
        *((flipped(index), "damaged") for index in (start, start + 3, start + 5, 40, 100, -1)),
        (token[:90] + "g" + token[91:], "damaged"),
        (token[:90] + "00" + token[90:], "damaged"),
        (tokens.frame(secret, b"\xff\xff"), "damaged"),
        (tokens.altered(token, public_key=b"short"), "damaged"),
        (tokens.altered(token, public_key=bytes(32)), "damaged"),
        (tokens.altered(token, expires=2**64 - 1), "damaged"),
        (tokens.altered(token, addresses=[alice.address.encode()] * 17), "damaged"),
        (tokens.altered(token, name=b".."), "NAME"),
        *((token[:size] + "\n", "cut short") for size in (start, start + 3, 60, -2, -1)),
        (token.replace("treekey1-", "treekey2-"), "newer version"),
        (token.replace("treekey1-", "treekey10-"), "newer version"),
        ("", "no token"),
        ("ssh: connect to host alice.example port 22: Connection refused\n", "no token"),
        (alice.public_key, "no token"),
        (token[start:], "no token"),
        (f"{token}\n{invite(alice, 'carol')}\n", "more than one token"),
    ]:
        result = newcomer.cli("join", input=text, status=2)
        assert cause in result.stderr and not reveals(result.stderr, token), text
        assert result.stdout == "" and not newcomer.folder.exists()


def test_a_token_comes_from_a_file_or_with_a_warning_from_an_argument(bob, token, tmp_path):
    file = tmp_path / "token"
    for encoding in "ascii", "utf-16":
        file.write_text(token + "\r\n", encoding)
        assert "history" not in bob.cli("join", "--token-file", file).stderr
        check_taken(bob, token)
    join(bob, token, "--token-file", "-")
    check_taken(bob, token)
    for arguments in [token], ["alice", token]:
        said = bob.cli("join", *arguments).stderr
        assert "history" in said and "sudo" in said and not reveals(said, token)
        check_taken(bob, token)

    for unusable in tmp_path / "absent", tmp_path, "/dev/zero":
        bob.cli("join", "--token-file", unusable, status=2)
    bob.cli("join", token, "--token-file", file, status=2)
    assert peers_listed(bob) == []


class Terminal:
    """A command whose three streams are a terminal."""

    def __init__(self, host, *arguments):
        self._keyboard, self._device = os.openpty()
        streams = dict.fromkeys(("stdin", "stdout", "stderr"), self._device)
        self.process = host.spawn(*arguments, **streams)
        self._shown = b""

    def close(self):
        os.close(self._keyboard)
        os.close(self._device)

    def type(self, text):
        os.write(self._keyboard, text.encode())

    def screen(self):
        while select.select([self._keyboard], [], [], 0)[0]:
            self._shown += os.read(self._keyboard, 4096)
        return self._shown.decode()

    def echoes(self):
        return bool(termios.tcgetattr(self._device)[3] & termios.ECHO)

    def unread(self):
        """Whether the shell would get some of what was typed."""
        return bool(select.select([self._device], [], [], 0)[0])


@pytest.fixture
def prompt(bob):
    terminal = Terminal(bob, "join")
    eventually(lambda: "token" in terminal.screen(), "the prompt")
    assert not terminal.echoes()
    yield terminal
    assert terminal.echoes()
    terminal.close()


@pytest.mark.parametrize("width", [1000, 40], ids=["one line", "wrapped"])
def test_a_terminal_gets_a_prompt_and_does_not_show_the_token(bob, token, prompt, width):
    prompt.type(wrapped(token, width=width))
    assert prompt.process.wait(PATIENCE) == 0, prompt.screen()
    assert not reveals(prompt.screen(), token) and not prompt.unread()
    check_taken(bob, token)


def test_the_prompt_leaves_no_part_of_a_damaged_token_to_the_shell(token, prompt):
    prompt.type(wrapped(token.replace("-00", "-01"), width=40))
    assert prompt.process.wait(PATIENCE) == 2 and not prompt.unread()
    eventually(lambda: "damaged" in prompt.screen())


@pytest.mark.parametrize("ending", ["\n", "\x04"], ids=["Enter", "Ctrl-D"])
def test_the_prompt_does_not_wait_for_ever_for_the_rest_of_a_token(token, prompt, ending):
    prompt.type(token[:60] + ending)
    assert prompt.process.wait(PATIENCE) == 2
    eventually(lambda: "cut short" in prompt.screen())


def test_ctrl_c_ends_the_prompt_and_turns_the_echo_on_again(prompt):
    prompt.type("treekey1-00\x03")
    assert prompt.process.wait(PATIENCE) == 1


def is_plain(text):
    """Whether a terminal would only show it."""
    return text.replace("\n", "").isprintable()


def test_a_suggested_name_is_never_more_than_a_name(bob, token):
    files = files_of(bob)
    for name in [
        b"",
        b"..",
        b"../treekeyd",
        b"/tmp/alice",
        b'a]\npool = 1\n[peers."b',
        b"alice\0.evil",
        b"\x1b]0;title\x07\x1b[2J",
        "\u202eecila\u009b2J".encode(),
        b"\xff\xfe",
        b"$(reboot) {} %s",
        b"--replace",
        b"a" * 65,
    ]:
        crafted = tokens.altered(token, name=name)
        said = join(bob, crafted, status=2).stderr
        assert "NAME" in said and is_plain(said) and files_of(bob) == files, name
    assert is_plain(join(bob, tokens.altered(token, name=b"\x1b[2J"), "alice").stderr)
    check_taken(bob, token)


@pytest.mark.parametrize("name", ["1", "true", "a.b"])
def test_a_suggested_name_stays_text_in_toml(bob, token, name):
    join(bob, tokens.altered(token, name=name.encode()))
    assert peers_listed(bob) == [name] and bob.state_file(name).exists()


def test_a_suggested_address_is_never_more_than_an_address(alice, bob, token):
    files = files_of(bob)
    for addresses in [
        [],
        [b""],
        [b'a:1"\npsk_file = "/etc/hostname'],
        [b"a\\u0022:1"],
        [b'[fe80::1%a"b]:1'],
        [b"[fe80::1%\x1b[2J]:1"],
        [b"[fe80::1]:1"],
        [b"a.example\0:1"],
        [b"\x1b[2J:1"],
        [b"\xff:1"],
        [b"a.example:0"],
        [b"a.example:65536"],
        [b"a" * 5000 + b":1"],
        [alice.address.encode(), b"$(reboot):1"],
    ]:
        crafted = tokens.altered(token, addresses=addresses)
        said = join(bob, crafted, status=2).stderr
        assert "--address" in said and is_plain(said) and files_of(bob) == files, addresses
        assert len(said) < 1000
    join(bob, crafted, "--address", alice.address)
    check_taken(bob, token)


def test_a_token_in_the_wrong_argument_is_not_repeated(alice, token):
    files = files_of(alice.start())
    for arguments in [
        [token],
        ["get", token],
        ["get", "--id", token],
        ["status", token],
        ["status", "--socket", token],
        ["claim", "bob", token],
        ["access", token],
        ["invite", token],
        ["invite", "carol", token.upper()],
        ["invite", "carol", "--expires", token],
        ["join", "--token-file", token],
        ["join", f"--token={token}"],
        ["join", "alice", token, token],
        ["join", *textwrap.wrap(token, 30)],
        ["peer", "add", "carol", token],
        ["peer", "remove", token],
        ["peer", "set", "bob", "--psk-file", "-"],
    ]:
        result = alice.cli(*arguments, input=token, status=None)
        assert result.returncode != 0, arguments
        assert not reveals(result.stdout + result.stderr, token), arguments
    for program, *arguments in ["treekeyd", token], ["treekey", "pubkey", "--config", token]:
        assert not reveals(run(program, *arguments, status=2).stderr, token)
    assert files_of(alice) == files and not reveals(traces_of(alice), token)


def test_a_token_is_not_taken_for_a_host_name(alice, bob, token):
    files = files_of(bob)
    for command in ["invite", "carol"], ["join"], ["peer", "add", "alice", alice.public_key]:
        result = bob.cli(*command, "--address", token, input=token, status=2)
        assert not reveals(result.stderr, token) and files_of(bob) == files
    bob.add_peer(alice, f'address = "{token}"', dial=False)
    assert not reveals(run("treekeyd", "--check", "-c", bob.config, status=2).stderr, token)


def test_a_token_in_the_configuration_is_not_repeated(alice, bob, token):
    alice.start()
    key = f'public_key = "{bob.public_key}"'
    for lines in [
        f'invitation = "{token}"',
        f"invitation = {token}",
        f'public_key = "{token}"',
        f'{key}\npsk_file = "{token}"',
        f'{key}\ntoken = "{token}"',
        f"{key}\n{token} = 1",
        token,
    ]:
        alice.peer_file("carol").write_text(f"[peers.carol]\n{lines}\n")
        checked = run("treekeyd", "--check", "-c", alice.config, status=2).stderr
        reloaded = alice.cli("reload", status=2).stderr
        assert "carol" in checked and not reveals(checked + reloaded, token), lines
    alice.stop()
    status = alice.start(flags=["--skip-broken-peers"]).out("status", "--json")
    assert "carol" in status and not reveals(status + alice.log, token)
