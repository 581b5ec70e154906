"""The rows of scripts/bench, as a Markdown table. docs/performance.md explains the method."""

import contextlib
import json
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

from etsi_rate import keys_per_second
from hosts import BIN, Host, eventually, pair, same_key
from messages import Control
from relay import Relay

PROGRAMS = BIN.parent / "tests"
BULK = 20000
REPEATS = 5


def row(what, measured, figure="", target="", met=True):
    print(f"| {what} | {measured} | {figure} | {target}{'' if met else ' (missed)'} |", flush=True)


def at_most(what, measured, ratio, limit, unit="×"):
    row(what, measured, f"{ratio:.2f} {unit}", f"≤ {limit}", ratio <= limit)


def at_least(what, measured, ratio, limit):
    row(what, measured, f"{ratio:.2f} ×", f"≥ {limit}", ratio >= limit)


def micro(seconds):
    return f"{seconds * 1e6:,.{0 if seconds >= 1e-4 else 1}f} µs"


def timed(action):
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def in_memory(pattern):
    """{name: median seconds}. The repetitions are shuffled, so that drift hits all alike."""
    options = [f"filter={pattern}", "format=json", "repetitions=30", "min_time=0.05"]
    options += ["enable_random_interleaving=true"]
    command = [PROGRAMS / "core_bench", *(f"--benchmark_{each}" for each in options)]
    results = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    medians = [each for each in results["benchmarks"] if each.get("aggregate_name") == "median"]
    return {each["run_name"]: each["cpu_time"] / 1e9 for each in medians}


def x25519():
    return in_memory("x25519")["x25519_exchange"]


@contextlib.contextmanager
def hosts(*names):
    """In memory, like the default runtime_dir."""
    with tempfile.TemporaryDirectory(dir="/dev/shm") as folder, contextlib.ExitStack() as stack:
        yield [stack.enter_context(contextlib.closing(Host(folder, name))) for name in names]


@contextlib.contextmanager
def relayed(*lines, delay=0.0):
    with hosts("alice", "bob") as (alice, bob), contextlib.closing(Relay(bob.port, delay)) as path:
        alice.add_peer(bob, *lines, address=path.address)
        bob.add_peer(alice, *lines, dial=False)
        same_key(bob.start(), alice.start())
        yield alice, bob, path


def make_keys(host, count):
    host.cli("new", "--count", count, "--timeout", 60)


def memory():
    seconds = in_memory("x25519|agreement/16$|kernel|plain")
    ours, theirs = seconds["agreement/16"], seconds["x25519_exchange"]
    measured = f"{micro(ours)}; X25519 {micro(theirs)}"
    at_most("One agreement in memory, both sides", measured, ours / theirs, 0.5)
    for n in (60, 1024):
        ours, theirs = seconds[f"kernel/{n}"], seconds[f"plain_reference/{n}"]
        measured = f"{micro(ours)}; plain loops {micro(theirs)}"
        at_least(f"The kernel's speed at N={n:,}", measured, theirs / ours, 8)


@contextlib.contextmanager
def taking_turns(turn, *lines):
    """Two paired hosts: the follower first on an even turn, the leader on an odd one."""
    with hosts("alice", "bob") as both:
        pair(*both, *lines)
        yield sorted(both, key=lambda each: each.status()["role"], reverse=turn % 2)


def bulk():
    baselines, rates, gateway = [], [], []
    for turn in range(REPEATS):
        baselines.append(1 / x25519())
        with taking_turns(turn) as (asker, other):
            rates.append(BULK / timed(partial(make_keys, asker, BULK)))
            on_demand = keys_per_second(asker, other, asker.folder.parent, BULK)
        with taking_turns(turn, "pool = 256") as (asker, other):
            pooled = keys_per_second(asker, other, asker.folder.parent, BULK)
        gateway.append((*on_demand, pooled.enc_and_dec_keys))
    rate, baseline = statistics.median(rates), statistics.median(baselines)
    measured = f"{rate:,.0f} keys/s; X25519 {baseline:,.0f}/s"
    at_least(f"`new --count {BULK}` on loopback", measured, rate / baseline, 1.5)
    names = ("`enc_keys`", "the same with `dec_keys`", "both, with a pool of 256")
    for what, figures in zip(names, zip(*gateway, strict=True), strict=True):
        through = statistics.median(figures)
        at_least(f"ETSI gateways: {what}", f"{through:,.0f} keys/s", through / rate, 0.7)


def bytes_for_each_key(host, path, count):
    before = path.bytes
    make_keys(host, count)
    return f"{(path.bytes - before) / count / 1000:.0f} kB"


def distant():
    round_trip = 0.05
    for pool, limit in ((0, 12), (100, 1)):
        with relayed(f"pool = {pool}", delay=round_trip / 2) as (alice, bob, path):
            for host in sorted((alice, bob), key=lambda each: each.status()["role"], reverse=True):
                role = host.wait_for(pool=pool)["role"]
                with Control(host) as client:

                    def new(client=client):
                        assert client.call(timeout_ms=60000, new_keys={"count": 1}).keys

                    median = statistics.median(timed(new) for _ in range(31))
                what = f"`new` over 50 ms, {'with a' if pool else 'no'} pool, on the {role}"
                trips = median / round_trip
                figure = f"{trips:.2f} round trips"
                # Round trips are whole; the fraction is the time spent in the relay and the hosts.
                row(what, f"{median * 1000:.0f} ms", figure, f"≤ {limit}", round(trips) <= limit)
            if not pool:
                row("TLS bytes for one agreement over 50 ms", bytes_for_each_key(alice, path, 200))
    with relayed() as (alice, _, path):
        row("TLS bytes for one agreement on loopback", bytes_for_each_key(alice, path, 2000))


def latency(*arguments, during=None):
    command = [PROGRAMS / "latency_bench", *arguments, *(["paced"] if during else [])]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as probe:
        if during:
            during()
        return json.loads(probe.communicate()[0])


def get():
    baseline = x25519()
    with hosts("alice", "bob") as (alice, bob):
        pair(alice, bob)
        turns = [(latency("get", alice.socket), latency("bare")) for _ in range(REPEATS)]
    ours, bare = (statistics.median(turn[i]["median"] for turn in turns) for i in (0, 1))
    at_most("`get`, median, idle", f"{micro(ours)}; bare socket {micro(bare)}", ours / bare, 3)
    for what, lines, count in (
        ("that bulk `new`", [], BULK),
        ("agreements at L=48, N=1,024", ["machine = { l = 48, n = 1024 }"], 20),
    ):
        with hosts("alice", "bob") as (alice, bob):
            pair(alice, bob, *lines)
            p99 = latency("get", alice.socket, during=partial(make_keys, alice, count))["p99"]
        measured = f"{micro(p99)}; X25519 {micro(baseline)}"
        at_most(f"`get`, 99th percentile, during {what}", measured, p99 / baseline, 20)


def key_all(hub, spokes):
    """Seconds from the hub's start until it has a key with every spoke, and its peak MiB."""
    entries = (
        f'[peers.{each.name}]\npublic_key = "{each.public_key}"\naddress = "{each.address}"\n'
        for each in spokes
    )
    (hub.folder / "peers.d").mkdir(exist_ok=True)
    hub.peer_file("all").write_text("".join(entries))
    for each in spokes:
        each.start()
    start = time.perf_counter()
    with Control(hub.start()) as client:
        for each in spokes:
            assert client.call(peer=each.name, timeout_ms=60000, get={}).keys
    seconds = time.perf_counter() - start
    status = Path(f"/proc/{hub.process.pid}/status").read_text()
    for each in (hub, *spokes):
        each.stop()
        (each.folder / "run/keys.db").unlink()
    return seconds, int(status.split("VmHWM:")[1].split()[0]) / 1024


def peers():
    with hosts("hub", *(f"p{i}" for i in range(1000))) as (hub, *spokes):
        for each in spokes:
            each.configure("[peers.hub]", f'public_key = "{hub.public_key}"')
        few, many = key_all(hub, spokes[:100]), key_all(hub, spokes)
    at_most("1,000 peers: peak resident memory", f"{many[1]:.0f} MiB", many[1], 128, "MiB")
    at_most("The same against 100 peers", f"{few[1]:.0f} MiB for 100", many[1] / few[1], 12)
    measured = f"{many[0]:.2f} s; {few[0]:.2f} s for 100"
    at_most("1,000 peers: time to key them all", measured, many[0] / few[0], 12)


def idle():
    with relayed('rotate = "10s"') as (alice, _, path):
        before, connections = alice.status()["agreements"], path.connections
        time.sleep(1)
        quiet_from = path.bytes
        time.sleep(7)
        quiet = path.bytes - quiet_from
        time.sleep(17)
        agreements = alice.status()["agreements"] - before
        rotations = path.connections - connections
    measured = f"{agreements} agreements in {rotations} rotations; {quiet} bytes in 7 s between"
    at_most("An idle link", measured, agreements / rotations, 1, "for each")


def partition():
    with relayed() as (alice, bob, path):
        path.partition()
        noticed = timed(
            lambda: eventually(lambda: "up" not in {alice.status()["state"], bob.status()["state"]})
        )
        time.sleep(10)  # until the backoff is at its longest
        path.heal()
        healed = timed(lambda: same_key(alice, bob))
    at_most("A silent partition shows on both sides", "", noticed, 15, "s")
    at_most("Keys flow after it ends", "", healed, 5, "s")


def main(names):
    groups = {each.__name__: each for each in (memory, bulk, distant, get, peers, idle, partition)}
    if not set(names) <= set(groups):
        sys.exit(f"choose from: {', '.join(groups)}")
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    print(f"{os.cpu_count()} cores, load {os.getloadavg()[0]:.1f}\n")
    print("| What | Measured | Result | Target |\n|---|---|---|---|")
    for name in names or groups:
        groups[name]()


if __name__ == "__main__":
    main(sys.argv[1:])
