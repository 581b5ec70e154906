"""Checks that a command changes nothing, or that its dry run foretells it."""

import contextlib
import json


def footprint(host):
    """What any write or reload would change. The runtime folder is the daemon's own."""
    paths = [host.folder, *host.folder.rglob("*")] if host.folder.exists() else []
    kept = (path for path in paths if not path.is_relative_to(host.socket.parent))
    files = {path: (path.lstat().st_ino, path.lstat().st_ctime_ns) for path in kept}
    return files, host.log.count("reloaded the configuration"), host.log.count("keeping the")


@contextlib.contextmanager
def untouched(host):
    before = footprint(host)
    yield
    assert footprint(host) == before


def rehearsed(host, *command, **options):
    """Runs the command dry and then for real, and returns the JSON of both."""
    with untouched(host):
        dry = json.loads(host.out(*command, "--json", "--dry-run", **options))
    real = json.loads(host.out(*command, "--json", **options))
    assert dry["dry_run"] and "dry_run" not in real
    assert dry["changed"] == real["changed"] == bool(dry["actions"])
    assert dry.get("wipes_keys") == real.get("wipes_keys")
    return dry, real


def changes(host, *command, **options):
    """The command changes something, as its dry run says. Returns the real run's JSON."""
    _, real = rehearsed(host, *command, **options)
    assert real["changed"]
    return real


def changes_nothing(host, *command, **options):
    with untouched(host):
        _, real = rehearsed(host, *command, **options)
    assert not real["changed"]
    return real


def changes_once(host, *command, **options):
    first = changes(host, *command, **options)
    changes_nothing(host, *command, **options)
    return first
