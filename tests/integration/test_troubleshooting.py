"""The programs really print each message in docs/guides/troubleshooting.md.

On that page, a message is a `###` heading in backquotes, a line of a `text` block, or the output of
a command in a `console` block, up to any "...". Each `##` section has one scenario here, which
yields what the programs print. That output must have every message of the section.
"""

import base64
import contextlib
import functools
import json
import re
import signal
import socket
import uuid

import pytest
from clones import clone, link_spoke
from hosts import NEVER_CONVERGES, PATIENCE, ROOT, eventually, pair, reserve_port, run, same_key
from invitations import invite
from machines import code_blocks
from relay import Relay
from users import as_user

PAGE = (ROOT / "docs/guides/troubleshooting.md").read_text()

# Any other word in capitals, such as PSK, stands for itself.
PLACEHOLDERS = {
    **dict.fromkeys("CAUSE CHANGE REQUEST SETTINGS".split(), r".+"),
    **dict.fromkeys("ADDRESS COMMAND FILE FOLDER HOST INTERFACE LABEL PEER USER".split(), r"\S+"),
    "ID": r"[0-9a-f-]{36}",
    "KEY": r"[\w+/]{43}=",
    "KEY_EXCHANGE": r"\w+",
    "LINE": r"\d+",
    "NUMBER": r"\d+",
    "SETTING": r"[a-z_ ]+",
    "TIME": r"\d[\w.]*",
}
# The output of a command has these values in place of placeholders.
SAMPLE_VALUES = {
    "bob.example:7423": "ADDRESS",
    "bob.example": "HOST",
    "7423": "NUMBER",
    "2m41s": "TIME",
}

# These need real WireGuard, or a path that drops large packets, so the source stands in.
ONLY_IN_SOURCE = {
    "small messages passed": "daemon/engine/link/liveness.hpp",
    "the service for INTERFACE": "daemon/engine/control/tunnel_reports.cpp",
    "no peer of INTERFACE": "daemon/engine/control/tunnel_reports.cpp",
    "PEER does not run the service": "client/wireguard/conditions.cpp",
    "wireguard_key is KEY": "client/wireguard/conditions.cpp",
    "PEER says that it has": "client/wireguard/conditions.cpp",
    "the daemons' link runs": "client/wireguard/conditions.cpp",
    "there is no current key, since the daemon": "client/wireguard/conditions.cpp",
    "the link is not post-quantum": "client/wireguard/conditions.cpp",
}


def messages_in(text):
    messages = re.findall(r"^### `(.+)`$", text, re.M)
    messages += [line for block in code_blocks(text, "text") for line in block.splitlines()]
    for block in code_blocks(text, "console"):
        for value, placeholder in SAMPLE_VALUES.items():
            block = block.replace(value, placeholder)
        outputs = re.split(r"^\w*\$ .*\n", block, flags=re.M)[1:]
        messages += [output.removesuffix("...\n").rstrip() for output in outputs]
    return messages


SECTIONS = {
    text.partition("\n")[0]: messages_in(text) for text in re.split(r"^## ", PAGE, flags=re.M)
}
PLACEHOLDER = re.compile(rf"\b({'|'.join(PLACEHOLDERS)})\b")
with_scenario = set()


def pattern_of(message):
    """A message is a whole clause, so a word that is missing at either end fails to match."""
    body = PLACEHOLDER.sub(lambda found: PLACEHOLDERS[found[0]], re.escape(message))
    return re.compile(rf"(^|(?<=[:;] )|(?<=  )){body}($|(?=[:;,.]))", re.M)


def scenario_for(heading):
    """Makes a test of a generator that yields the programs' output."""
    with_scenario.add(heading)

    def make_test(scenario):
        @functools.wraps(scenario)
        def test(**fixtures):
            output = "\n".join(scenario(**fixtures))
            missing = [
                message
                for message in SECTIONS[heading]
                if not message.startswith(tuple(ONLY_IN_SOURCE))
                and not pattern_of(message).search(output)
            ]
            assert not missing, f"no program printed {missing}, but only:\n{output}"

        return test

    return make_test


def printed(host, *arguments, status=None, **options):
    result = host.cli(*arguments, status=status, **options)
    return result.stdout + result.stderr


def awaited(host, cue, *arguments):
    """What a command prints, once that has the cue."""

    def attempt():
        text = printed(host, *arguments)
        return text if cue in text else None

    return eventually(attempt, f"{cue!r} from {arguments} on {host.name}")


def checked(host, stage, cue, *peer):
    """What `check` prints once it has the cue. The page must have that under the right stage."""
    text = awaited(host, cue, "check", *peer)
    assert re.search(rf" at {stage}\n  Problem: .*{re.escape(cue)}", text), text
    return text


def logged(host, cue):
    eventually(lambda: cue in host.log, f"{cue!r} in {host.name}'s log")
    return "\n".join(line for line in host.log.splitlines() if cue in line)


def add_absent_peer(host, name, *options):
    host.cli("peer", "add", name, base64.b64encode(name.encode().ljust(32)).decode(), *options)


def address_of(listener):
    return f"127.0.0.1:{listener.getsockname()[1]}"


@contextlib.contextmanager
def changed(file, content):
    original = file.read_text()
    file.write_text(content)
    yield
    file.write_text(original)


@pytest.fixture
def blocked_address():
    """Like a firewall, the kernel drops each SYN for a listener whose queue is full."""
    with socket.create_server(("127.0.0.1", 0), backlog=0) as listener:
        with socket.create_connection(listener.getsockname()):
            yield address_of(listener)


class OneConnectionRelay(Relay):
    """Like a firewall that is turned on after the first connection, which it lets continue."""

    async def _connect(self, reader, writer):
        if self.connections:
            return writer.close()
        await super()._connect(reader, writer)


def test_each_section_with_a_message_has_a_scenario():
    assert {heading for heading, messages in SECTIONS.items() if messages} == with_scenario


def test_no_message_escapes_in_another_form():
    assert set(re.findall(r"^```(.+)$", PAGE, re.M)) == {"console", "sh", "text"}
    assert PAGE.count("```") == 2 * len(code_blocks(PAGE, r"\w+"))
    for heading in re.findall(r"^###+ .*`.*", PAGE, re.M):
        assert messages_in(heading)


@pytest.mark.parametrize("start", ONLY_IN_SOURCE)
def test_a_message_that_no_scenario_can_produce_is_in_the_source(start):
    (message,) = (message for message in messages_in(PAGE) if message.startswith(start))
    source = (ROOT / ONLY_IN_SOURCE[start]).read_text()
    literal = r'R"\((.*?)\)"|"((?:[^"\\\n]|\\.)*)"'
    strings = (
        "".join(raw + plain for raw, plain in re.findall(literal, adjacent[0]))
        for adjacent in re.finditer(rf"(?:(?:{literal})\s*)+", source)
    )
    pattern = pattern_of(PLACEHOLDER.sub("{}", message))
    assert any(pattern.search(re.sub(r"\{\d\}", "{}", string)) for string in strings)


@scenario_for("Start here")
def test_the_first_check(alice, bob, psk):
    alice.add_peer(bob, psk=psk)
    bob.add_peer(alice, psk=psk, dial=False)
    yield checked(alice.start(), "connection", "refused")
    bob.start()
    yield printed(alice, "check", "--wait", PATIENCE, status=0)


@scenario_for("The daemon does not start")
def test_failures_to_start(alice, bob):
    def failure(config=alice.config, status=2):
        return run("treekeyd", "--config", config, status=status).stderr

    yield failure(alice.folder / "missing.toml")
    unknown_user = '[access.a]\nusers = ["no-such-user"]\nallow = ["get"]'
    for mistake in 'rotat = "1m"', "not toml", unknown_user:
        with changed(alice.config, alice.config.read_text() + mistake):
            yield failure()
    with changed(alice.identity_file, "not a key"):
        yield failure()
    bob.identity_file.chmod(0o644)
    yield failure(bob.config)
    bob.identity_file.unlink()
    yield failure(bob.config)
    with socket.create_server(("127.0.0.1", alice.port)):
        yield failure(status=1)
    alice.start()
    yield failure(status=1)
    alice.stop()
    (alice.folder / "run/keys.db").write_text("not a database")
    yield failure(status=1)


@scenario_for("treekey cannot reach the daemon")
def test_an_unreachable_daemon(guarded):
    alice, _ = guarded
    alice.grant('users = ["nobody"]\nallow = ["status"]')
    yield printed(alice, "get", status=3, **as_user("nobody"))
    yield printed(alice, "get", status=3, **as_user("nobody") | {"extra_groups": []})
    alice.process.send_signal(signal.SIGSTOP)
    yield printed(alice, "status", "--timeout", "100ms", status=3)
    alice.stop()
    yield checked(alice, "daemon", "no daemon")


@scenario_for("No key: name lookup")
def test_a_name_that_does_not_resolve(alice, names):
    add_absent_peer(alice, "bob", "--address", "bob.test")
    yield checked(names.start(alice), "name lookup", "bob.test")
    yield printed(alice, "get", "--timeout", "100ms", status=4)


@scenario_for("No key: connection")
def test_failures_to_connect(alice, bob, host, names, blocked_address):
    # This takes 8 s to show, so it starts first.
    waker, sleeper = host("waker"), host("sleeper")
    pair(waker, sleeper, 'keepalive = "1s"')
    sleeper.process.send_signal(signal.SIGSTOP)

    alice.add_peer(bob, address=blocked_address)
    bob.add_peer(alice, dial=False)
    yield checked(bob.start(), "connection", "has not connected")
    yield printed(bob, "get", "--timeout", "100ms", status=4)
    # Only the first 4 s show this, and a loaded machine may miss them.
    while "not up yet" not in (first := printed(alice.start(), "check", status=4)):
        assert alice.log.count("is ready") < 5, first
        alice.stop()
    yield first
    yield checked(alice, "connection", "timed out")

    alice.cli("peer", "set", "bob", "--address", bob.address)
    same_key(alice, bob)
    alice.cli("peer", "set", "bob", "--address", blocked_address)
    assert printed(alice, "check", status=0).count("\n") == 1, "an established link has no warning"
    alice.cli("rotate", "--timeout", "100ms", status=4)
    bob.stop()
    yield logged(alice, "ended")
    yield checked(alice, "connection", "timed out")
    alice.cli("check", status=0)

    # Nothing leaves this daemon's network namespace, which has only a loopback interface.
    isolated = host("isolated")
    for address in "192.0.2.1", "192.0.2.2", "192.0.2.3", "127.0.0.1":
        add_absent_peer(isolated, address, "--address", address)
    routes = "ip route add unreachable 192.0.2.1; ip route add prohibit 192.0.2.2"
    names.start(isolated, "--net", then=f"ip link set lo up; {routes}")
    for cue in "No route", "denied", "unreachable", "refused":
        yield checked(isolated, "connection", cue)

    yield logged(waker, "silent")
    with socket.create_server(("127.0.0.1", 0)) as web_server:
        add_absent_peer(waker, "web", "--address", address_of(web_server))
        web_server.settimeout(PATIENCE)
        with web_server.accept()[0] as connection:
            connection.sendall(b"HTTP/1.1 400 Bad Request\r\n\r\n")
            yield logged(waker, "TLS with")
    yield checked(waker, "connection", "no handshake", "sleeper")

    leader, follower = sorted((host("c"), host("d")), key=lambda h: base64.b64decode(h.public_key))
    with contextlib.closing(OneConnectionRelay(leader.port)) as firewall:
        leader.add_peer(follower, 'rotate = "1s"', dial=False)
        follower.add_peer(leader, address=firewall.address)
        leader.start()
        follower.start()
        yield checked(leader, "connection", "overdue")


@scenario_for("No key: identity")
def test_wrong_identities(alice, bob, host):
    alice.add_peer(bob)
    add_absent_peer(bob, "alice")
    bob.start()
    yield checked(alice.start(), "identity", "does not know")
    yield checked(bob, "identity", "was refused")
    add_absent_peer(alice, "carol", "--address", bob.address)
    yield checked(alice, "identity", "wrong identity", "carol")
    yield awaited(bob, "rejected", "status")
    yield logged(bob, "a caller")

    alice.stop()
    for name in "lost", "damaged":
        invite(alice, name)
    alice.state_file("lost").unlink()
    alice.state_file("damaged").write_text("damaged")
    yield checked(alice.start(), "identity", "are lost", "lost")
    yield checked(alice, "identity", "is damaged", "damaged")

    hub, spoke = host("hub"), host("spoke")
    link_spoke(hub, spoke)
    copy = clone(spoke, host, with_store=False).start()
    yield checked(hub, "identity", "two hosts")
    yield checked(copy, "identity", "two hosts")


@scenario_for("No key: PSK")
def test_wrong_psks(alice, bob, psk):
    alice.add_peer(bob, psk=psk)
    bob.add_peer(alice, dial=False)
    for each in bob.start(), alice.start():
        yield checked(each, "PSK", "has none")

    bob.cli("peer", "set", "alice", "--psk-file", "-", input=bob.out("genpsk"))
    for each in alice, bob:
        yield checked(each, "PSK", "differ")
    assert len({alice.status()["psk_id"], bob.status()["psk_id"]} - {None}) == 2

    bob.cli("peer", "set", "alice", "--psk-file", "-", input=psk)
    alice.cli("check", "--wait", PATIENCE)
    assert alice.status()["psk_id"] == bob.status()["psk_id"]

    for one, other in (alice, bob), (bob, alice):
        one.peer_file(other.name).with_suffix(".psk").write_text("00" * 32)
        one.cli("reload")
    yield checked(alice, "PSK", "no secret")


@scenario_for("No key: settings")
def test_wrong_settings(alice, bob):
    yield checked(bob.start(), "settings", "no peers")
    yield checked(bob, "settings", "no peer", "carol")
    bob.add_peer(alice, dial=False)
    alice.add_peer(bob, "machine = { m = 5 }")
    alice.peer_file("carol").write_text("not toml")
    yield checked(alice.start(flags=["--skip-broken-peers"]), "settings", "differ")
    yield checked(alice, "settings", "runs without")
    yield checked(alice, "settings", "is missing", "carol")


@scenario_for("No key: key")
def test_links_that_give_no_key_in_time(alice, bob, host, relay):
    far = host("far")
    alice.add_peer(far, 'rotate = "1s"', address=relay(far.port, delay=0.15).address)
    far.add_peer(alice, dial=False)
    slow = host("slow")
    stepwise = "machine = { batch = 1 }"
    alice.add_peer(slow, stepwise, address=relay(slow.port, delay=0.15).address)
    slow.add_peer(alice, stepwise, dial=False)
    alice.add_peer(bob, NEVER_CONVERGES)
    bob.add_peer(alice, NEVER_CONVERGES, dial=False)
    for each in far, slow, bob, alice:
        each.start()
    yield checked(alice, "key", "still being agreed", "slow")
    yield checked(alice, "key", "converge", "bob")
    bob.stop()
    eventually(lambda: "too short" in alice.log + far.log, "the warning about rotate")
    yield checked(alice if "too short" in alice.log else far, "key", "too short for this")


@scenario_for("A join fails")
def test_failed_joins(running, host):
    alice, bob = running

    def failure(token, *arguments, joiner=bob, status=2, timeout=PATIENCE):
        return printed(joiner, "join", *arguments, "--timeout", timeout, input=token, status=status)

    replaced, token = invite(alice, "bob"), invite(alice, "bob")
    yield checked(alice, "connection", "is invited")
    yield failure(token[:-10])
    yield failure(token[:-1] + ("1" if token.endswith("0") else "0"))
    yield failure("")
    yield failure(f"{replaced}\n{token}")
    yield failure(token.replace("treekey1-", "treekey2-"))
    yield failure(token, "myself", joiner=alice)
    yield failure(replaced, "alice", status=1)

    carol = host("carol").start()
    with reserve_port() as closed:
        yield failure(token, "alice", "--address", address_of(closed), timeout="300ms", status=4)
    bob.cli("peer", "set", "alice", "--address", carol.address)
    yield checked(bob, "identity", "not the host")
    with contextlib.closing(OneConnectionRelay(alice.port)) as firewall:
        bob.cli("peer", "set", "alice", "--address", firewall.address)
        yield awaited(alice, "has used the token", "status")
        bob.cli("peer", "set", "alice", "--address", alice.address)
    same_key(alice, bob)

    second = invite(alice, "second")
    yield failure(second, "other")
    yield failure(invite(carol, "bob"), "alice")
    bob.cli("peer", "remove", "alice")
    yield failure(second, "alice", status=1)

    invite(carol, "late", "--expires", "1s")
    yield awaited(carol, "has expired", "status")
    carol.cli("identity", "next")
    carol.cli("identity", "switch", "--force")
    yield awaited(carol, "is void", "status")


@scenario_for("The two hosts print different keys")
def test_comparing_keys(paired):
    alice, bob = paired
    ours = json.loads(alice.out("get", "bob", "--label", "backup", "--fingerprint", "--json"))
    theirs = bob.out("get", "alice", "--label", "backup", "--fingerprint", "--id", ours["id"])
    assert theirs == ours["fingerprint"]
    yield printed(bob, "get", "--id", uuid.uuid4(), status=5)


@scenario_for("A claim fails")
def test_failed_claims(paired):
    alice, bob = paired
    (key_id,) = alice.new()
    yield printed(bob, "claim", "alice", key_id, "--label", "other")
    yield printed(bob, "claim", "alice", key_id, "--exec", "false", status=1)
    bob.cli("claim", "alice", key_id)
    yield printed(bob, "claim", "alice", key_id, status=5)


@scenario_for("The tunnel is not keyed")
def test_a_tunnel_with_no_service(paired):
    alice, _ = paired
    alice.cli("peer", "set", "bob", "--wireguard", base64.b64encode(bytes(range(32))).decode())
    yield checked(alice, "tunnel", "waiting")


@scenario_for("The link is not post-quantum")
def test_a_link_that_is_not_post_quantum(paired):
    alice, bob = paired
    if alice.status()["post_quantum"]:
        pytest.skip("this OpenSSL has ML-KEM")
    yield logged(alice, "ML-KEM")
    yield printed(alice, "check", status=0)
    alice.cli("peer", "set", "bob", "--require-post-quantum")
    for each in alice, bob:
        yield checked(each, "settings", "require_post_quantum")


@scenario_for("A reload fails")
def test_failed_reloads(running):
    alice, bob = running
    alice.config.write_text(alice.config.read_text().replace(alice.address, bob.address))
    yield printed(alice, "peer", "add", "bob", bob.public_key, status=2)
    yield checked(alice, "settings", "reload failed")
    yield logged(alice, "keeping")


@scenario_for("A change of identity waits")
def test_a_change_of_identity_that_waits(paired, host):
    alice, bob = paired
    yield printed(alice, "identity", "switch", status=1)
    add_absent_peer(alice, "carol")
    invite(alice, "dave")
    bob.cli("peer", "set", "alice", "--next-public-key", host("other").public_key)
    alice.cli("identity", "next")
    yield awaited(alice, "another next value", "identity")
    yield printed(alice, "identity", "switch", status=1)

    bob.cli("peer", "set", "alice", "--next-public-key", alice.identity()["next_public_key"])
    alice.cli("identity", "switch", "--force")
    yield awaited(bob, "retired", "status")

    bob.cli("identity", "next")
    bob.configure('secrets_dir = "."')
    yield printed(bob, "identity", "switch", status=1)
