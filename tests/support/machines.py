"""Commands and containers, for the tests that need more than loopback."""

import contextlib
import json
import re
import secrets
import subprocess

from hosts import PATIENCE, ROOT, Host, environment, eventually, same_key


def call(*command, status=0, input="", timeout=5 * PATIENCE, env=None, **options):
    """Runs any command. Unless `status` is None, it must exit with that."""
    result = subprocess.run(
        list(map(str, command)),
        input=input,
        capture_output=True,
        text=True,
        timeout=timeout,
        env=environment(**(env or {})),
        **options,
    )
    assert status in (None, result.returncode), (command, result.stdout, result.stderr)
    return result


def output(*command, **options):
    return call(*command, **options).stdout.strip()


def unique(prefix):
    return prefix + secrets.token_hex(3)


def section(page, heading):
    """The text under one of a Markdown page's second-level headings."""
    return (ROOT / page).read_text().split(f"\n## {heading}\n")[1].split("\n## ")[0]


def code_blocks(text, language):
    return re.findall(rf"^```{language}\n(.*?)^```$", text, re.MULTILINE | re.DOTALL)


class Container:
    """A running container with treekey in it. It answers the questions that a Host does."""

    def __init__(self, name, identifier):
        self.name = name
        self.id = identifier

    def run(self, *command, user=None, **options):
        as_user = ["--user", user] if user else []
        return call("docker", "exec", "--interactive", *as_user, self.id, *command, **options)

    def sh(self, script, **options):
        return self.run("sh", "-ec", script, **options).stdout.strip()

    def cli(self, *arguments, **options):
        return self.run("treekey", *arguments, **options)

    def inspect(self):
        return json.loads(output("docker", "inspect", self.id))[0]

    def answers(self):
        return self.cli("status", "--timeout", 1, status=None).returncode == 0

    out, get, new, claim = Host.out, Host.get, Host.new, Host.claim
    status, wait_for = Host.status, Host.wait_for


@contextlib.contextmanager
def no_key_lost(a, b):
    """The keys from before the block are there after it, and the pair can make another."""
    current, for_a, for_b = same_key(a, b), b.new(), a.new()
    yield
    a.out("rotate", "--timeout", PATIENCE)
    assert same_key(a, b)["id"] != current["id"]
    for host, peer, one_time in (a, b, for_a), (b, a, for_b):
        assert host.get("--id", current["id"])["key"] == current["key"]
        assert host.claim(peer.name, one_time) == [*one_time.values()]


def wait_until_announced(host):
    """Returns the next public key, once every peer has stored it."""

    def announced():
        identity = json.loads(host.out("identity", "--json"))
        return not identity["waiting_for"] and identity["next_public_key"]

    return eventually(announced, f"the peers of {host.name} to store its next identity")


def change_identity(host, peer):
    key = host.out("identity", "next")
    assert wait_until_announced(host) == key
    assert host.out("identity", "switch") == key
    peer.wait_for(public_key=key, state="up")
    return key


def add_psk(a, b):
    """For a pair with no PSK."""
    psk = a.out("genpsk")
    for host, peer in (a, b), (b, a):
        host.cli("peer", "set", peer.name, "--next-psk-file", "-", input=psk)
    a.out("rotate", "--timeout", PATIENCE)


def renew_psk(a, b):
    """Returns the ID of the renewed PSK."""
    first = a.status()["psk_id"]
    a.cli("peer", "renew-psk", b.name, "--timeout", PATIENCE)
    renewed = a.status()["psk_id"]
    assert first and renewed not in (None, first)
    b.wait_for(psk_id=renewed)
    return renewed
