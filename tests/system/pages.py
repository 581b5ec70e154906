"""Running a page of the manual on a host that is a set of namespaces. Needs root."""

import contextlib
import os
import shutil
import signal
import subprocess

from hosts import BIN, PATIENCE, ROOT, environment
from machines import call, code_blocks, section


def blocks(page, heading):
    return code_blocks(section(page, heading), "sh")


class Terminal:
    """A shell in a copy of the `example` folder, with an empty /run and its own `private` folders.

    `stack` ends whatever it started.
    """

    def __init__(self, stack, host, space, example, private=()):
        self.stack, self.host = stack, host
        self.folder = shutil.copytree(ROOT / "examples" / example, host.folder / example)
        self.log_file = host.log_file.with_suffix(f".{example}.log")
        self.commands = host.folder / "commands"
        self.commands.mkdir()
        self.provide("sudo", 'exec "$@"')
        self.variables = {
            "PATH": f"{self.commands}:{BIN}:/usr/sbin:/usr/bin",
            "PYTHONPATH": ROOT / "client/python",
            "PYTHONDONTWRITEBYTECODE": 1,
            "TREEKEY_SOCKET": host.socket,
            "XDG_RUNTIME_DIR": "",
        }
        mounts = ["mount -t tmpfs tmpfs /run"]
        for path in private:
            copy = shutil.copytree(path, host.folder / f"private{path}", symlinks=True)
            mounts.append(f"mount --bind {copy} {path}")
        script = "; ".join([*mounts, "echo ready", "exec cat"])
        pipes = dict.fromkeys(["stdin", "stdout"], subprocess.PIPE)
        command = [*space.inside, "unshare", "--mount", "sh", "-ec", script]
        holder = stack.enter_context(subprocess.Popen(command, **pipes))
        assert holder.stdout.readline() == b"ready\n"
        self.inside = ["nsenter", f"-t{holder.pid}", "--net", "--mount", f"--wdns={self.folder}"]

    @property
    def log(self):
        return self.log_file.read_text()

    def provide(self, name, script):
        (self.commands / name).write_text(f"#!/bin/sh\n{script}\n")
        (self.commands / name).chmod(0o755)

    def run(self, script, **options):
        return call(*self.inside, "sh", "-ec", script, env=self.variables, **options)

    def start(self, line):
        with self.log_file.open("a") as log:
            process = subprocess.Popen(
                [*self.inside, "sh", "-c", f"exec {line}"],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=environment(**self.variables),
                start_new_session=True,
            )
        self.stack.callback(end_group, process)
        return process


def end_group(process):
    with contextlib.suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)
    process.wait(PATIENCE)
