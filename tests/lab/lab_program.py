"""Runs the real treekey-lab."""

import json
import os
import subprocess
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
LAB = Path(os.environ.get("TREEKEY_BIN", ROOT / "build/bin")) / "treekey-lab"
DEADLINE = 300  # seconds; only a hang reaches it


def command(line, *paths):
    return [str(LAB), *line.split(), *map(str, paths)]


def run(line, *paths, stdin=b"", status=0, env=None):
    """Returns standard output and standard error, once the exit status is as expected."""
    done = subprocess.run(
        command(line, *paths), input=stdin, capture_output=True, timeout=DEADLINE, env=env
    )
    assert done.returncode == status, done.stderr
    return done.stdout.decode(), done.stderr.decode()


def result(line, *paths, stdin=b""):
    return json.loads(run(f"{line} --json", *paths, stdin=stdin)[0])


def error(line, *paths, stdin=b"", status=2, env=None):
    out, err = run(line, *paths, stdin=stdin, status=status, env=env)
    assert out == ""
    return err
