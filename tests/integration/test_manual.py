"""The manual's links lead somewhere, and its tutorial works as it is written."""

import contextlib
import os
import re
import signal
import subprocess

from hosts import BIN, PATIENCE, ROOT, environment, reserve_port
from machines import code_blocks

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/**/*.md"))]


def prose(page):
    return re.sub(r"^```.*?^```$", "", page.read_text(), flags=re.MULTILINE | re.DOTALL)


def anchors(page):
    """As GitHub makes them from the headings."""
    found = []
    for heading in re.findall(r"^#+ (.*)", prose(page), re.MULTILINE):
        anchor = re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")
        found.append(f"{anchor}-1" if anchor in found else anchor)
    return found


def links(page):
    """(file, anchor) for each link within the project."""
    for target in re.findall(r"\]\(([^)\s]+)\)", prose(page)):
        if "://" not in target:
            path, _, anchor = target.partition("#")
            yield (page.parent / path).resolve() if path else page, anchor


def test_every_link_leads_to_a_file_and_a_heading():
    broken = [
        f"{page.name}: {file.name}#{anchor}"
        for page in PAGES
        for file, anchor in links(page)
        if not file.exists() or (anchor and anchor not in anchors(file))
    ]
    assert broken == []


def test_every_page_is_at_most_two_links_from_the_readme():
    listed = {file for file, _ in links(PAGES[0]) if file in PAGES}
    assert set(PAGES[1:]) <= listed | {file for page in listed for file, _ in links(page)}


def test_the_tutorial_prints_what_it_says(tmp_path):
    page = (ROOT / "docs/guides/tutorial.md").read_text()
    _build, *steps = code_blocks(page, "sh")
    variables = environment(
        PATH=f"{BIN}:/usr/bin", PYTHONPATH=ROOT / "client/python", TMPDIR=tmp_path
    )
    with reserve_port() as first, reserve_port() as second, (tmp_path / "out").open("w+") as out:
        script = "".join(steps).replace("17423", str(first.getsockname()[1]))
        script = script.replace("17424", str(second.getsockname()[1]))
        options = {"stdout": out, "stderr": out, "env": variables, "start_new_session": True}
        shell = subprocess.Popen(["bash", "-eo", "pipefail", "-c", script], **options)
        try:
            status = shell.wait(PATIENCE)
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGKILL)
    printed = (tmp_path / "out").read_text()
    assert status == 0, printed
    assert [shown for shown in code_blocks(page, "text") if shown not in printed] == []
    assert re.search(r"^(\S{43}=)\n\1\n(\w{16})\n\2\n(?!\2)\w{16}$", printed, re.MULTILINE)
