"""Builds from a git URL and from an archive, and programs that use what they install."""

import contextlib
import os
import re
import shlex
import shutil
import sys

import hosts
import pytest
from hosts import ROOT, Host, pair
from machines import call, code_blocks, output

LIBRARY_PAGE = (ROOT / "docs/reference/library.md").read_text()
MAN_PAGES = ["treekey.1", "treekeyd.8", "treekeyd.toml.5", "treekey-etsi.8", "treekey-lab.1"]


@pytest.fixture(scope="module")
def work(tmp_path_factory):
    return tmp_path_factory.mktemp("install")


@pytest.fixture(scope="module")
def repository(work):
    """A repository of the sources as they are now, committed or not, and no ignored file."""
    folder = work / "treekey.git"
    call("git", "init", "--quiet", "--bare", folder)
    git = ["git", "--git-dir", folder, "--work-tree", ROOT, "-c", "user.name=test"]
    call(*git, "add", "--all", cwd=ROOT)
    call(*git, "-c", "user.email=test@example.com", "commit", "--no-gpg-sign", "--message=sources")
    return folder


def build_and_install(source, prefix, *options):
    """Then deletes the sources and the build, so that nothing installed can lean on them."""
    build = source / "build"
    werror = f"-DTREEKEY_WERROR={os.environ['TEST_WERROR']}"
    call("cmake", "-G", "Ninja", "-S", source, "-B", build, "-DBUILD_TESTING=OFF", werror, *options)
    call("cmake", "--build", build, "--parallel", os.cpu_count(), timeout=3600)
    call("cmake", "--install", build, "--prefix", prefix)
    shutil.rmtree(source)
    return prefix


@pytest.fixture(scope="module")
def prefix(work, repository):
    call("git", "clone", "--quiet", repository.as_uri(), work / "clone")
    return build_and_install(work / "clone", work / "prefix")


@pytest.fixture(scope="module")
def archive_prefix(work, repository):
    archive = work / "treekey.tar.gz"
    call("git", "--git-dir", repository, "archive", "--prefix=unpacked/", "-o", archive, "HEAD")
    call("tar", "-xf", archive, "-C", work)
    return build_and_install(work / "unpacked", work / "another prefix", "-DTREEKEY_LAB=OFF")


@pytest.fixture
def installed_pair(prefix, tmp_path, monkeypatch):
    monkeypatch.setattr(hosts, "BIN", prefix / "bin")
    with (
        contextlib.closing(Host(tmp_path, "alice")) as alice,
        contextlib.closing(Host(tmp_path, "bob")) as bob,
    ):
        pair(alice, bob)
        yield alice, bob


def test_a_build_from_an_archive_agrees_a_key(archive_prefix):
    printed = output(ROOT / "scripts/demo", env={"TREEKEY_BIN": archive_prefix / "bin"})
    assert "Both daemons hold the same key." in printed


@pytest.mark.parametrize("which", ["prefix", "archive_prefix"])
def test_the_units_name_the_installed_programs(which, request):
    prefix = request.getfixturevalue(which)
    assert (prefix / "lib/systemd/system/treekey-metrics.timer").exists()
    units = list((prefix / "lib/systemd/system").glob("*.service"))
    assert {"treekeyd.service", "treekey-wireguard@.service"} <= {unit.name for unit in units}
    for unit in units:
        commands = re.findall(r"^Exec\w+=(.*)", unit.read_text(), re.MULTILINE)
        programs = {shlex.split(command)[0].lstrip("-+") for command in commands}
        installed = set(map(str, (prefix / "bin").iterdir()))
        assert programs and programs - {"systemd-tmpfiles", "ln", "rm"} <= installed, unit


@pytest.mark.parametrize("which", ["prefix", "archive_prefix"])
def test_the_daemons_unit_names_the_installed_list_of_state_folders(which, request):
    prefix = request.getfixturevalue(which)
    unit = (prefix / "lib/systemd/system/treekeyd.service").read_text()
    (command,) = re.findall(r"^ExecStartPre=(.*)", unit, re.MULTILINE)
    file = prefix / "lib/tmpfiles.d/treekey.conf"
    assert shlex.split(command)[-1] == str(file)
    for name, user in ("treekeyd", "treekey"), ("treekey-wireguard@", "treekey-wireguard"):
        unit = (prefix / f"lib/systemd/system/{name}.service").read_text()
        (writable,) = re.findall(r"^ReadWritePaths=(.*)", unit, re.MULTILINE)
        folders = re.findall(rf"^d- (\S+) +0700 {user} ", file.read_text(), re.MULTILINE)
        assert writable.split() == [f"-{folder}" for folder in folders]


def test_the_library_exposes_no_dependency(prefix):
    headers = list((prefix / "include").rglob("*.h*"))
    assert {"client.hpp", "treekey.h"} <= {header.name for header in headers}
    for header in headers:
        for name in re.findall(r'#include [<"](.*)[>"]', header.read_text()):
            assert re.fullmatch(r"\w+|std(def|int)\.h|treekey/\w+\.hpp", name), (header, name)
    (library,) = prefix.rglob("libtreekey.so")
    symbols = output("nm", "--dynamic", "--defined-only", "--demangle", library).splitlines()
    assert symbols
    others = {
        line.split()[-1] for line in symbols if not re.search(r" (. |for )treekey::[A-Z]", line)
    }
    declared = re.findall(r"(treekey_\w+)\(", (prefix / "include/treekey/treekey.h").read_text())
    assert others == set(declared)


@pytest.mark.parametrize(
    ("language", "files"),
    [
        ("c", ["get_key.c"]),
        ("cpp", ["get_key.cpp"]),
        ("python", ["fetch_key.py", "get_key.py"]),
        ("cmake", ["CMakeLists.txt"]),
    ],
)
def test_the_docs_show_the_examples_as_they_are(language, files):
    examples = [(ROOT / "examples" / file).read_text() for file in files]
    assert code_blocks(LIBRARY_PAGE, language) == examples


def check_fetches_the_key(commands, installed_pair, tmp_path, **variables):
    alice, bob = installed_pair
    folder = shutil.copytree(ROOT / "examples", tmp_path / "examples")
    variables = {"PATH": "/usr/bin:/bin", "TREEKEY_SOCKET": alice.socket} | variables
    key_id, key = output("sh", "-ec", commands, cwd=folder, env=variables).split()[-2:]
    assert key == bob.out("get", "--id", key_id, "--label", "example", "--format", "hex")

    last = commands.splitlines()[-1].replace("bob", "nobody")
    refused = call(
        "sh", "-c", last, cwd=folder, env=variables, status=1 if "protoc" in commands else 5
    )
    assert refused.stdout == "" and "nobody" in refused.stderr


@pytest.mark.parametrize("tool", ["cc", "cmake -S c", "cmake -B", "g++", "python3", "protoc"])
def test_the_documented_commands_fetch_the_key(tool, prefix, installed_pair, tmp_path):
    (commands,) = (text for text in code_blocks(LIBRARY_PAGE, "sh") if text.startswith(tool))
    (library,) = prefix.rglob("libtreekey.so")
    check_fetches_the_key(
        commands,
        installed_pair,
        tmp_path,
        CFLAGS="-std=c99 -pedantic-errors -Wall -Wextra -Werror",
        CMAKE_PREFIX_PATH=prefix,
        PKG_CONFIG_PATH=library.parent / "pkgconfig",
        LD_LIBRARY_PATH=library.parent,
        PYTHONPATH=prefix / "lib/python3/dist-packages",
    )


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_pip_installs_the_package_with_no_compiler(source, repository, installed_pair, tmp_path):
    """The wheel gets the newest protobuf, and the URL gets the system's."""
    shared = ["--system-site-packages"] if source == "git" else []
    call(sys.executable, "-m", "venv", *shared, tmp_path / "venv")
    programs = tmp_path / "venv/bin"
    (programs / "git").symlink_to(shutil.which("git"))
    package = f"git+{repository.as_uri()}#subdirectory=client/python"
    if source == "wheel":
        call(programs / "pip", "wheel", "--no-deps", "-w", tmp_path, ROOT / "client/python")
        (package,) = tmp_path.glob("treekey-*-py3-none-any.whl")
    call(programs / "pip", "install", package, env={"PATH": programs})

    check_fetches_the_key(f"{programs}/python fetch_key.py bob", installed_pair, tmp_path)
    (marker,) = (tmp_path / "venv").rglob("treekey/py.typed")
    assert (marker.parent.parent / "google/protobuf").exists() == (source == "wheel")


def manual(prefix, page):
    shown = call("man", "--warnings", "--manpath", prefix / "share/man", page, env={"LC_ALL": "C"})
    assert shown.stderr == ""
    return shown.stdout


def man_pages(prefix):
    return {page.name: page for page in (prefix / "share/man").glob("man*/*")}


def test_the_labs_man_page_is_installed_only_with_the_lab(prefix, archive_prefix):
    assert set(man_pages(prefix)) == set(MAN_PAGES)
    assert set(man_pages(archive_prefix)) == set(MAN_PAGES) - {"treekey-lab.1"}


@pytest.mark.parametrize("page", MAN_PAGES)
def test_a_man_page_has_a_summary_and_leads_to_installed_pages(prefix, page):
    name = page.rpartition(".")[0]
    # lexgrog makes the entries that whatis shows.
    assert f': "{name} - ' in output("lexgrog", man_pages(prefix)[page])
    text = manual(prefix, name)
    assert not re.search(r"\]\(|```|\|---", text), "Markdown was left unconverted"
    references = re.findall(r"\(see\s+(\S+\.md)\)", text)
    assert references
    assert [path for path in references if not (prefix / "share/doc/treekey" / path).exists()] == []


def words_of_help(*command):
    """Its options and subcommands, and theirs."""
    text = output(*command, "--help")
    options = "\n".join(re.findall(r"^ +-.*", text, re.MULTILINE))
    words = set(re.findall(r"--[a-z-]+", options))
    listing = re.split("subcommands:", text, flags=re.IGNORECASE)[1:]
    for name in re.findall(r"^  ([a-z][a-z-]*)  ", "".join(listing), re.MULTILINE):
        words |= {name} | words_of_help(*command, name)
    return words


@pytest.mark.parametrize(
    ("program", "sample"),
    [
        ("treekey", "--psk-file"),
        ("treekeyd", "--check"),
        ("treekey-etsi", "--listen"),
        ("treekey-lab", "--rule"),
    ],
)
def test_the_man_pages_cover_every_command_and_option(prefix, program, sample):
    words, page = words_of_help(prefix / "bin" / program), manual(prefix, program)
    assert sample in words
    assert [word for word in words if word not in page] == []


def test_the_man_page_covers_every_setting(prefix):
    source = (ROOT / "common/config/config.cpp").read_text()
    settings = re.findall(r'"(\w+)"', "".join(re.findall(r"allow_only\([^)]*", source)))
    assert "require_post_quantum" in settings
    page = manual(prefix, "treekeyd.toml")
    assert [name for name in settings if not re.search(rf"^ +\[?{name}\b", page, re.M)] == []


def test_bash_completes_commands_options_and_peers(prefix, installed_pair):
    script = """source "$0"; COMP_WORDS=("$@"); COMP_CWORD=$(($# - 1))
        _treekey "$1" "${COMP_WORDS[-1]}" "${COMP_WORDS[-2]}"; echo "${COMPREPLY[@]}" """
    completion = prefix / "share/bash-completion/completions/treekey"

    def complete(*words):
        return output("bash", "-c", script, completion, prefix / "bin/treekey", *words).split()

    assert complete("w") == ["watch", "wireguard"]
    assert complete("peer", "") == ["add", "ensure", "set", "renew-psk", "list", "remove"]
    assert complete("get", "--l") == ["--label"]
    assert complete("get", "--format", "h") == ["hex"]
    assert complete("--config", installed_pair[0].config, "get", "") == ["bob"]
