"""A name service that a test controls."""

import contextlib
import os

from namespaces import unshare


class Names:
    """A daemon's private /etc, whose hosts file is all of its name service."""

    def __init__(self, folder):
        self.etc = folder / "etc"
        self.etc.mkdir()
        (self.etc / "nsswitch.conf").write_text("hosts: files\n")
        (self.etc / "host.conf").write_text("multi on\n")
        self._pipe = self.etc / "pipe"
        self.answer()

    def start(self, host, *flags, then="true"):
        mount = f"{then}; mount --bind {self.etc} /etc"
        return host.start(prefix=unshare("--mount", *flags, then=mount))

    def answer(self, *lines):
        (self.etc / "next").write_text("".join(line + "\n" for line in lines))
        (self.etc / "next").replace(self.etc / "hosts")
        with contextlib.suppress(OSError):  # unless no lookup hangs
            os.close(os.open(self._pipe, os.O_WRONLY | os.O_NONBLOCK))

    def hang(self):
        """Opening a pipe blocks until answer() opens its other end."""
        os.mkfifo(self._pipe)
        os.link(self._pipe, self.etc / "next")
        (self.etc / "next").replace(self.etc / "hosts")
