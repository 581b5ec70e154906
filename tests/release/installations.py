"""Building programs against one installation of treekey, and running them with another."""

import contextlib
import shlex
import subprocess
from pathlib import Path

from hosts import PATIENCE, environment

HERE = Path(__file__).parent


def call(*command, status=0, **variables):
    """Runs any command. Unless `status` is None, it must exit with that."""
    result = subprocess.run(
        list(map(str, command)),
        capture_output=True,
        text=True,
        timeout=5 * PATIENCE,
        env=environment(**variables),
    )
    assert status in (None, result.returncode), (command, result.stdout, result.stderr)
    return result


def library_of(prefix):
    (library,) = prefix.rglob("libtreekey.so.0")
    return library


def package_of(prefix):
    return library_of(prefix).parent / "cmake/treekey"


def build(source, prefix, folder):
    """With pkg-config, so that the program names no folder for its library."""
    search = library_of(prefix).parent / "pkgconfig"
    flags = call("pkg-config", "--cflags", "--libs", "treekey", PKG_CONFIG_PATH=search).stdout
    compiler = ("gcc", "-std=c99") if source.suffix == ".c" else ("g++", "-std=c++20")
    call(*compiler, source, *shlex.split(flags), "-o", folder / source.stem)
    return folder / source.stem


def loading(program, prefix):
    """The variables with which the program loads that prefix's library, as the loader confirms."""
    library = library_of(prefix)
    variables = {"LD_LIBRARY_PATH": library.parent, "LD_BIND_NOW": 1}
    loaded = call(program, LD_TRACE_LOADED_OBJECTS=1, **variables).stdout
    assert f"libtreekey.so.0 => {library} " in loaded
    return variables


def symbols(file, which, language="c++"):
    names = call("nm", "--dynamic", which, "--demangle", "--format=just-symbols", file).stdout
    mark = {"c++": "treekey::", "c": "treekey_"}[language]
    return {name for name in names.splitlines() if mark in name}


class Caller:
    """Runs caller.cpp or caller.c with one version of the library."""

    def __init__(self, program, prefix):
        self.program = program
        self.variables = loading(program, prefix)

    def command(self, daemon, *words, timeout_ms=1000 * PATIENCE):
        return list(map(str, (self.program, daemon, timeout_ms, *words)))

    def lines(self, daemon, *words):
        return call(*self.command(daemon, *words), **self.variables).stdout.splitlines()

    def error(self, daemon, *words, **options):
        """(the error's code, the exit code, the message)"""
        result = call(*self.command(daemon, *words, **options), status=None, **self.variables)
        code, message = result.stderr.strip().split(" ", 1)
        return int(code), result.returncode, message

    @contextlib.contextmanager
    def running(self, daemon, *words):
        """Yields the process, whose output the test reads as it comes."""
        command = ["timeout", str(PATIENCE), *self.command(daemon, *words)]
        variables = environment(**self.variables)
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=variables) as process:
            try:
                yield process
            finally:
                process.terminate()


def line_of(peer, key_id, holder, *use):
    """What the caller prints for a key that `holder` has too."""
    return f"{peer} {key_id} {holder.out('get', '--id', key_id, *use, '--format', 'hex')}"


def example_output(host):
    return line_of("", host.get()["id"], host, "--label", "example").split()


def build_example(source, prefix, folder):
    """Builds an example's CMake project against that prefix, and returns the program."""
    call("cmake", "-G", "Ninja", "-S", source, "-B", folder, CMAKE_PREFIX_PATH=prefix)
    assert f"={package_of(prefix)}\n" in (folder / "CMakeCache.txt").read_text()
    call("cmake", "--build", folder)
    return folder / "get_key"
