"""Commands that start a daemon in Linux namespaces of its own."""

import contextlib
import os
import subprocess

import pytest


def unshare(*flags, then=None):
    """A prefix for Host.start. `then` is shell code that runs inside, before the daemon."""
    prefix = ["unshare", *([] if os.geteuid() == 0 else ["--map-root-user"]), *flags]
    probe = subprocess.run([*prefix, "true"], capture_output=True, text=True)
    if probe.returncode != 0:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(probe.stderr)
    return prefix + (["sh", "-ec", f'{then}; exec "$@"', "sh"] if then else [])


@contextlib.contextmanager
def namespace(flag):
    """Yields a prefix that runs a command in one new namespace, such as "--net". It needs root."""
    command = [*unshare(flag, then="echo"), "cat"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        yield ["nsenter", flag, "--target", str(holder.pid)]
