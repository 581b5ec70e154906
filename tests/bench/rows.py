"""What the groups of scripts/bench share: the table's rows, and hosts to measure."""

import contextlib
import tempfile
import time

from hosts import Host

REPEATS = 5
Host.level = "info"  # the default; from debug on, each key costs a line


def row(what, measured, figure="", target="", met=True):
    print(f"| {what} | {measured} | {figure} | {target}{'' if met else ' (missed)'} |", flush=True)


def figure(value, unit):
    return f"{value:,.{0 if value >= 100 else 2}f} {unit}"


def at_most(what, measured, value, limit, unit="×"):
    row(what, measured, figure(value, unit), f"≤ {limit}", value <= limit)


def at_least(what, measured, value, limit, unit="×"):
    row(what, measured, figure(value, unit), f"≥ {limit}", value >= limit)


def timed(action):
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


@contextlib.contextmanager
def hosts(*names, bin=None):
    """In memory, like the default runtime_dir."""
    with tempfile.TemporaryDirectory(dir="/dev/shm") as folder, contextlib.ExitStack() as stack:
        made = (Host(folder, name, bin=bin) for name in names)
        yield [stack.enter_context(contextlib.closing(host)) for host in made]


def by_role(both, turn):
    """The follower first on an even turn, the leader on an odd one."""
    return sorted(both, key=lambda each: each.status()["role"], reverse=turn % 2)


def make_keys(host, count):
    host.cli("new", "--count", count, "--timeout", 60)
