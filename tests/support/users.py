"""A daemon with a user of its own, and other users who call it. All of it needs root."""

import contextlib
import grp
import os
import pwd
import subprocess

from hosts import Host
from messages import Control

OWNER = "daemon"  # the daemon's user, and the socket's group


def as_user(name, *groups):
    """Options that run a program as this user, who may open the socket."""
    return {"user": name, "group": pwd.getpwnam(name).pw_gid, "extra_groups": [OWNER, *groups]}


class GuardedHost(Host):
    """A host in a public folder, whose daemon runs as OWNER."""

    def __init__(self, folder, name):
        super().__init__(folder, name, bin=folder / "bin")
        self.settings = self.config.read_text()

    def start(self, **options):
        subprocess.run(["chown", "-R", f"{OWNER}:", self.folder], check=True)
        return super().start(**as_user(OWNER), **options)

    def grant(self, *rules):
        """Replaces the rules, each the inside of a table, and reloads."""
        tables = (f"[access.rule{index}]\n{rule}\n" for index, rule in enumerate(rules))
        self.config.write_text(self.settings + "".join(tables))
        self.cli("reload")

    @staticmethod
    @contextlib.contextmanager
    def acting_as(name):
        with contextlib.ExitStack() as undo:
            undo.callback(os.setgroups, os.getgroups())
            os.setgroups([grp.getgrnam(OWNER).gr_gid])
            undo.callback(os.seteuid, 0)
            os.seteuid(pwd.getpwnam(name).pw_uid)
            yield

    def connect_as(self, name):
        with self.acting_as(name):
            return Control(self)
