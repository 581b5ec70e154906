"""Commands and containers, for the tests that need more than loopback."""

import json
import re
import secrets
import subprocess

from hosts import PATIENCE, ROOT, Host, environment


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
