"""Joins the parts in this folder into Verifpal models, edits them, and checks their verdicts."""

import json
import os
import re
import subprocess
from dataclasses import dataclass, replace
from pathlib import Path
from string import Template

import pytest

TIMEOUT = 600  # seconds; a bound for a loaded machine


def part(name, **values):
    """The text of NAME.vp, with its $placeholders filled in."""
    return Template(Path(__file__).with_name(f"{name}.vp").read_text()).substitute(values)


@dataclass(frozen=True)
class Model:
    """A protocol and its queries by name. Each edit returns a new model, and must apply."""

    text: str
    queries: dict[str, str]

    def edit(self, old, new):
        """Replaces `old` everywhere, so on both hosts."""
        assert old in self.text, f"the model has no {old!r}"
        return replace(self, text=self.text.replace(old, new))

    def without_check(self, value):
        """The receiver of `value` no longer compares it with anything."""
        return self._substitute(rf"^\t_ = ASSERT\({value},.*\n", "")

    def asking(self, *names):
        """Keeps only those queries."""
        return replace(self, queries={name: self.queries[name] for name in names})

    def secrets(self, pattern):
        """The names that match `pattern`, of the values that a host makes or knows in private."""
        names = re.findall(_declaration(pattern), self.text, flags=re.MULTILINE)
        assert names, f"the model has no {pattern!r}"
        return sorted(set(names))

    def leak(self, *secrets):
        """The attacker knows each secret from the moment at which it exists."""
        model = self
        for secret in secrets:
            model = model._substitute(_declaration(secret), rf"\g<0>\tleaks {secret}\n")
        return model

    def _substitute(self, pattern, replacement):
        text, count = re.subn(pattern, replacement, self.text, count=1, flags=re.MULTILINE)
        assert count == 1, f"no line of the model matches {pattern!r}"
        return replace(self, text=text)


def check(model, folder, broken=(), sessions=1, may_truncate=False):
    """Verifpal must find an attack on exactly the queries named in `broken`.

    It must finish its search for the others, unless `may_truncate` lets it skip very deep terms.
    """
    # A query about runs that cannot happen would hold. So each precondition also gets a query for
    # the secrecy of a public constant, which fails only if some run meets the precondition.
    conditions = re.findall(r"\[precondition\[.*\]\]", "\n".join(model.queries.values()))
    reached = {f"reaches {each}": f"confidentiality? leader{each}" for each in conditions}
    queries = model.queries | reached

    path = folder / "model.vp"
    lines = "".join(f"\t{query}\n" for query in queries.values())
    path.write_text(f"{model.text}\nqueries[\n{lines}]\n")
    results = dict(zip(queries, _analyse(path, sessions), strict=True))

    attacked = {name for name, result in results.items() if result["resolved"]}
    traces = "".join(results[name]["summary"] for name in attacked - {*broken, *reached})
    missed = sorted({*broken, *reached} - attacked)
    assert attacked == {*broken, *reached}, f"in {path}, no attack on {missed}; others:\n{traces}"
    for name in queries.keys() - attacked:
        search = results[name]["envelope"]
        assert search["exhausted"] or may_truncate, f"{name}: {search['summary']}"


def _declaration(name):
    return rf"^\t(?:generates |knows private )?({name})(?: = .*)?\n"


def _analyse(path, sessions):
    """Verifpal's report on each query. A check that fails in the honest run is an error."""
    program = os.environ.get("TREEKEY_VERIFPAL")
    if not program:
        assert os.environ.get("CI") != "true", "TREEKEY_VERIFPAL is not set"
        pytest.skip("it needs Verifpal; run: scripts/test model")
    # The output goes to a pipe. On a terminal, Verifpal would look online for a newer release.
    command = [program, "verify", path, "--format=json", f"--sessions={sessions}"]
    result = subprocess.run(command, capture_output=True, text=True, timeout=TIMEOUT)
    assert result.stdout, result.stderr
    (report,) = json.loads(result.stdout)["models"]
    assert result.returncode == 0 and report["ok"], report.get("error")
    return report["analysis"]["queries"]
