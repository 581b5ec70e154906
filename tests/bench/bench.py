"""The rows of scripts/bench, as a Markdown table. docs/performance.md explains the method."""

import contextlib
import json
import os
import resource
import statistics
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

from crowds import crowd_of, wait_for_keys
from etsi_rate import keys_per_second
from hosts import BIN, eventually, pair, released_bin, same_key
from links import metered, relayed, sizes, slow, tc
from messages import Control
from rows import REPEATS, at_least, at_most, by_role, hosts, make_keys, row, timed

PROGRAMS = BIN.parent / "tests"
BULK = 20000


def micro(seconds):
    return f"{seconds * 1e6:,.{0 if seconds >= 1e-4 else 1}f} µs"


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


def memory():
    seconds = in_memory("x25519|agreement/.*/(16|128)$|kernel|plain")
    theirs = seconds["x25519_exchange"]
    for form in ("seed", "vectors"):
        ours, distant = (seconds[f"agreement/{form}/{batch}"] for batch in (16, 128))
        measured = f"{micro(ours)}; X25519 {micro(theirs)}"
        at_most(f"One agreement in memory, both sides, `{form}`", measured, ours / theirs, 0.5)
        row("The same at a batch of 128", micro(distant), f"{distant / theirs:.2f} ×")
    for n in (60, 1024):
        ours, theirs = seconds[f"kernel/{n}"], seconds[f"plain_reference/{n}"]
        measured = f"{micro(ours)}; plain loops {micro(theirs)}"
        at_least(f"The kernel's speed at N={n:,}", measured, theirs / ours, 8)


@contextlib.contextmanager
def taking_turns(turn, *lines):
    with hosts("alice", "bob") as both:
        pair(*both, *lines)
        yield by_role(both, turn)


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
    at_least(f"`new --count {BULK}` on loopback", measured, rate / baseline, 2.2)
    names = ("`enc_keys`", "the same with `dec_keys`", "both, with a pool of 256")
    for what, figures in zip(names, zip(*gateway, strict=True), strict=True):
        through = statistics.median(figures)
        at_least(f"ETSI gateways: {what}", f"{through:,.0f} keys/s", through / rate, 0.7)


def gateway():
    rates = {BIN: [], released_bin(): []}
    for turn in range(2 * REPEATS):
        for bin, results in sorted(rates.items(), reverse=turn // 2 % 2):
            with taking_turns(turn) as (asker, other):
                both = keys_per_second(asker, other, asker.folder.parent, BULK // 4, bin)
                results.append(both.enc_and_dec_keys)
    ours, released = map(statistics.median, rates.values())
    measured = f"{ours:,.0f} keys/s; {released:,.0f} with those of 0.1"
    at_least("ETSI gateways on the same daemons, with `dec_keys`", measured, ours / released, 1)


def distant():
    round_trip = 0.05
    for pool, limit in ((0, 12), (100, 1)):
        with relayed(f"pool = {pool}", delay=round_trip / 2) as (alice, bob, _):
            for host in by_role((alice, bob), 1):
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


def peak_mib(host):
    status = Path(f"/proc/{host.process.pid}/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) / 1024


def processor_seconds(host):
    fields = Path(f"/proc/{host.process.pid}/stat").read_text().rsplit(")", 1)[1].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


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
    wait_for_keys(hub.start(), [each.name for each in spokes])
    seconds = time.perf_counter() - start
    peak = peak_mib(hub)
    for each in (hub, *spokes):
        each.stop()
        (each.folder / "run/keys.db").unlink()
    return seconds, peak


def peers():
    with hosts("hub", *(f"p{i}" for i in range(1000))) as (hub, *spokes):
        for each in spokes:
            each.configure("[peers.hub]", f'public_key = "{hub.public_key}"')
        few, many = key_all(hub, spokes[:100]), key_all(hub, spokes)
    at_most("1,000 peers: peak resident memory", f"{many[1]:.0f} MiB", many[1], 128, "MiB")
    at_most("The same against 100 peers", f"{few[1]:.0f} MiB for 100", many[1] / few[1], 12)
    measured = f"{many[0]:.2f} s; {few[0]:.2f} s for 100"
    at_most("1,000 peers: time to key them all", measured, many[0] / few[0], 12)


def key_crowd(count):
    with hosts("hub") as (hub,), crowd_of(hub, count) as names:
        seconds = timed(lambda: wait_for_keys(hub.start(), names))
        return seconds, peak_mib(hub)


def crowd():
    runs = [(*key_crowd(1000), *key_crowd(10000)) for _ in range(3)]
    few_s, few_mib, many_s, many_mib = map(statistics.median, zip(*runs, strict=True))
    what = "10,000 peers, played by one process: time to key them all"
    at_most(what, f"{many_s:.1f} s; {few_s:.2f} s for 1,000", many_s / few_s, 12)
    measured = f"{many_mib:.0f} MiB; {few_mib:.0f} MiB for 1,000"
    at_most("Their peak resident memory", measured, many_mib / few_mib, 12)
    with hosts("hub") as (hub,):
        with crowd_of(hub, 10000):
            pass
        hub.start().wait_for("p9999", state="connecting")
        time.sleep(10)
        before = processor_seconds(hub)
        time.sleep(20)
        share = (processor_seconds(hub) - before) / 20
    at_most("10,000 peers that refuse every dial", "", 100 * share, 10, "% of a core")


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
    every = (
        memory,
        bulk,
        gateway,
        distant,
        sizes,
        slow,
        tc,
        metered,
        get,
        peers,
        crowd,
        idle,
        partition,
    )
    groups = {each.__name__: each for each in every}
    if not set(names) <= set(groups):
        sys.exit(f"choose from: {', '.join(groups)}")
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    print(f"{os.cpu_count()} cores, load {os.getloadavg()[0]:.1f}\n")
    print("| What | Measured | Result | Target |\n|---|---|---|---|")
    for name in names or groups:
        if name in ("tc", "metered") and os.geteuid() != 0:
            row(f"The group `{name}`", "left out: network namespaces need root")
        else:
            groups[name]()


if __name__ == "__main__":
    main(sys.argv[1:])
