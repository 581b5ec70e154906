"""scripts/bench --compare: a group's rows on a release's programs, beside those on today's."""

import os
import re
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

from hosts import BIN

NEWER_THAN_THE_RELEASE = {"enrol"}


class Row(NamedTuple):
    what: str
    measured: str
    result: str
    target: str

    def number(self):
        """The first number of the result, or of the measurement in a row that has no result."""
        found = re.search(r"\d[\d,.]*", self.result or self.measured)
        return float(found[0].replace(",", "")) if found else 0


def run_group(name, bin):
    """The group runs in a process of its own, because TREEKEY_BIN is read once."""
    command = [sys.executable, "-B", Path(__file__).with_name("bench.py"), "--rows-only", name]
    table = subprocess.check_output(command, env=os.environ | {"TREEKEY_BIN": str(bin)}, text=True)
    return [Row(*line[2:-2].split(" | ")) for line in table.splitlines()]


def median_rows(tables):
    """For each row, the run that gave the middle result."""
    return [sorted(runs, key=Row.number)[len(runs) // 2] for runs in zip(*tables, strict=True)]


def compare_group(name, released, runs):
    """The two versions alternate, so that a change in the machine's load hits both."""
    if name in NEWER_THAN_THE_RELEASE:
        for new in median_rows(run_group(name, BIN) for _ in range(runs)):
            print(f"| {' | '.join((new.what, '', '', *new[1:]))} |", flush=True)
        return
    pairs = [(run_group(name, released), run_group(name, BIN)) for _ in range(runs)]
    old_rows, new_rows = map(median_rows, zip(*pairs, strict=True))
    for old, new in zip(old_rows, new_rows, strict=True):
        cells = (new.what, old.measured, old.result, new.measured, new.result, new.target)
        print(f"| {' | '.join(cells)} |", flush=True)
