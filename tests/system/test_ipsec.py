"""docs/guides/ipsec.md, against strongSwan in two network namespaces. Needs root."""

import contextlib
import os
import re
import shutil
import signal
import sys
import time

import pytest
from hosts import PATIENCE, eventually, same_key
from pages import Terminal, blocks
from sites import Sites

PAGE = "docs/guides/ipsec.md"
SWAPPED = {"alice": "bob", "bob": "alice", "10.2.": "10.1."}
SETTINGS = """
charon {
  plugins {
    kernel-libipsec {
      load = yes
    }
    bypass-lan {
      load = no
    }
  }
}
charon-systemd {
  journal {
    default = -1
  }
  filelog {
    stderr {
      flush_line = yes
      esp = 2
    }
  }
}
"""


class Gateway(Terminal):
    def __init__(self, stack, host, space, number):
        super().__init__(stack, host, space, "ipsec", ["/etc/swanctl", "/etc/strongswan.d"])
        self.number = number
        self.run(f"ip address add 10.{number}.0.1/24 dev lo")
        self.run("cat >/etc/strongswan.d/test.conf", input=SETTINGS)
        self.provide("systemctl", 'test "$*" = "restart strongswan"')

    def type(self, block):
        if self.host.name == "bob":
            block = re.sub("|".join(map(re.escape, SWAPPED)), lambda each: SWAPPED[each[0]], block)
        self.run(block)

    def start_strongswan(self):
        """As strongswan.service does."""
        self.charon = self.start(os.environ["TEST_CHARON"])
        eventually(lambda: self.run("swanctl --stats", status=None).returncode == 0, "strongSwan")
        self.run("swanctl --load-all --noprompt")

    def start_program(self):
        line = blocks(PAGE, "Running")[self.number - 1]
        self.program = self.start(line.replace("/opt/ppk/bin/python", sys.executable))

    def tunnels(self):
        """The numbers of the IKE SAs that are up. Each must have a PPK."""
        listing = self.run(blocks(PAGE, "Running")[2]).stdout
        found = re.findall(r"^sites: #(\d+), ESTABLISHED.*\n((?:  .*\n)*)", listing, re.MULTILINE)
        assert all("/PPK\n" in details for _, details in found), listing
        return [int(number) for number, details in found if "INSTALLED" in details]

    def tunnel_after(self, number=0):
        def alone():
            numbers = self.tunnels()
            return numbers[0] if len(numbers) == 1 and numbers[0] > number else None

        return eventually(alone, f"a new tunnel on {self.host.name}")

    def ping(self, options):
        return f"ping {options} -I 10.{self.number}.0.1 10.{3 - self.number}.0.1"

    def pings(self):
        return self.run(self.ping("-c 1 -W 1"), status=None).returncode == 0

    def has_no_route(self):
        return "No route" in self.run(f"ip route get 10.{3 - self.number}.0.1", status=None).stderr

    def wait_until_closed(self):
        eventually(lambda: not self.tunnels(), f"the end of {self.host.name}'s tunnel")
        eventually(self.has_no_route, "no route")

    def authentications(self):
        return len(re.findall(r"IKE_SA sites\[\d+\] established", self.log))

    def rekeys(self):
        return len(re.findall(r"IKE_SA sites\[\d+\] rekeyed", self.log))

    @contextlib.contextmanager
    def program_paused(self):
        self.program.send_signal(signal.SIGSTOP)
        yield
        self.program.send_signal(signal.SIGCONT)


@pytest.fixture
def ends(tmp_path):
    """strongSwan is set up and runs. treekey and the program do not."""
    with Sites(tmp_path) as sites:
        a = Gateway(sites, sites.alice, sites.spaces[0], 1)
        b = Gateway(sites, sites.bob, sites.spaces[1], 2)
        make_key, configure = blocks(PAGE, "Setting up strongSwan")
        for end, other in (a, b), (b, a):
            end.type(make_key)
            shutil.copy(end.folder / f"{end.host.name}.pub", other.folder)
        for end in a, b:
            end.type(configure)
            end.start_strongswan()
        yield sites, a, b


def connect(sites, a, b):
    sites.start()
    same_key(a.host, b.host)
    a.start_program()
    b.start_program()
    number = a.tunnel_after()
    b.tunnel_after()
    assert a.pings() and b.pings()
    return number


def test_five_rotations_leave_no_gap(ends):
    _, a, b = ends
    number = connect(*ends)

    def answered(end):
        return {int(each) for each in re.findall(r"icmp_seq=(\d+) ttl", end.log)} | {0}

    for end in a, b:
        end.start(end.ping("-i 0.02"))
    for end in a, b, a, b, a:
        end.host.out("rotate", "--timeout", PATIENCE)
        number = a.tunnel_after(number)
    lost = 0
    for end in a, b:
        last = max(answered(end))
        eventually(lambda end=end, last=last: max(answered(end)) > last + 25, "the last answers")
        lost += len(set(range(1, last + 1)) - answered(end))
    # The two strongSwans change SAs a moment apart, and log each packet that falls in between.
    assert lost <= (a.log + b.log).count("does not belong to an installed SA")
    for end in a, b:
        changes = re.findall(r"CHILD_SA \S+ (established)|IKE_SA (deleted)", end.log)
        assert ["".join(each) for each in changes] == ["established"] + 5 * [
            "established",
            "deleted",
        ]


def test_only_the_current_key_authenticates(ends):
    _, a, b = ends
    number = connect(*ends)
    with b.program_paused():
        a.host.out("rotate", "--timeout", PATIENCE)
        eventually(lambda: a.log.count("received AUTHENTICATION_FAILED") >= 2, "two refusals")
        assert a.tunnels() == [number] and a.pings()
    a.tunnel_after(number)
    assert a.pings()


def test_a_lost_child_sa_returns_once_and_without_a_rotation(ends):
    _, a, b = ends
    for end in a, b:
        end.host.configure('rotate = "1h"')
    number = connect(*ends)
    for end in a, b:
        end.run("swanctl --terminate --child sites")
        eventually(a.pings, "a ping through the next child SA")
    # While bob does not answer, alice's program looks several times and must ask only once.
    with a.program_paused():
        a.run("swanctl --terminate --child sites")
        b.charon.send_signal(signal.SIGSTOP)
    eventually(lambda: "retransmit 1 of request" in a.log, "a request with no answer")
    b.charon.send_signal(signal.SIGCONT)
    eventually(a.pings, "a ping through the last child SA")
    eventually(lambda: "CHILD_CREATE" not in a.run("swanctl --list-sas").stdout, "an idle SA")
    assert a.tunnels() == [number]
    assert len(re.findall(r"CHILD_SA \S+ established", a.log)) == 4


def test_a_child_sa_that_is_lost_at_a_rotation_returns_under_the_new_key(ends):
    _, a, b = ends
    number = connect(*ends)
    with a.program_paused():
        b.run("swanctl --terminate --child sites")
        a.host.out("rotate", "--timeout", PATIENCE)
    a.tunnel_after(number)
    assert a.pings() and a.authentications() == 2


def test_the_tunnel_ends_with_the_key_and_returns_with_the_next(ends):
    sites, a, b = ends
    for end in a, b:
        end.host.configure('rotate = "4s"')
    connect(*ends)
    b.host.kill()
    for end in a, b:
        end.wait_until_closed()
        assert end.program.poll() is None
    assert a.run("swanctl --initiate --child sites", status=None).returncode != 0
    b.host.start(prefix=sites.spaces[1].inside)
    eventually(a.pings, "a ping through the next tunnel")


@pytest.mark.parametrize("rekeying", [False, True], ids=["left alone", "rekeyed"])
def test_a_tunnel_does_not_stay_on_a_replaced_key(ends, rekeying):
    _, a, b = ends
    connect(*ends)
    a.program.kill()
    rotated = time.monotonic()
    a.host.out("rotate", "--timeout", PATIENCE)
    if rekeying:
        for end, pause in (a, 0), (b, 1.5):
            end.start(f"sh -c 'sleep {pause}; while swanctl --rekey --ike sites; do sleep 3; done'")
        eventually(b.has_no_route, "the end of the rekeyed tunnel")
        assert b.rekeys() >= 4
    b.wait_until_closed()
    assert time.monotonic() - rotated > 30


def test_it_outlives_strongswan_and_closes_the_tunnel_when_it_ends(ends):
    _, a, b = ends
    number = connect(*ends)
    b.run("swanctl --load-creds --noprompt")
    a.run("swanctl --terminate --ike sites")
    number = a.tunnel_after(number)

    b.charon.terminate()
    b.charon.wait(PATIENCE)
    eventually(lambda: "check that it runs" in b.log, "the complaint")
    b.start_strongswan()
    a.tunnel_after(number)
    assert a.pings()

    for each in signal.SIGUSR1, signal.SIGTERM:
        b.program.send_signal(each)
    assert b.program.wait(PATIENCE) == 0
    for end in a, b:
        end.wait_until_closed()
    assert a.run("swanctl --initiate --child sites", status=None).returncode != 0
