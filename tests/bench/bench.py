"""The rows of scripts/bench as a Markdown table. docs/reference/performance.md has the method."""

import argparse
import contextlib
import ctypes
import json
import os
import resource
import statistics
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

from compare import compare_group
from crowds import crowd_of, wait_for_keys
from etsi_rate import keys_per_second
from hosts import BIN, eventually, pair, released_bin, same_key
from links import first_keys, metered, rates, relayed, sizes, tc
from messages import Control
from rows import REPEATS, at_least, at_most, by_role, hosts, make_keys, row, timed
from tunnel_costs import wireguard

PROGRAMS = BIN.parent / "tests"
BULK = 20000
NOBODY = 65534


def micro(seconds):
    return f"{seconds * 1e6:,.{0 if seconds >= 1e-4 else 1}f} µs"


def processor_seconds(host):
    """What the host's daemon has used so far, in user and kernel mode."""
    clock = ctypes.c_int()
    assert ctypes.CDLL(None).clock_getcpuclockid(host.process.pid, ctypes.byref(clock)) == 0
    return time.clock_gettime(clock.value)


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


def agreement():
    seconds = in_memory("x25519|agreement/.*/(16|128)$")
    theirs = seconds["x25519_exchange"]
    for form in ("seed", "vectors"):
        ours, distant = (seconds[f"agreement/{form}/{batch}"] for batch in (16, 128))
        measured = f"{micro(ours)}; X25519 {micro(theirs)}"
        at_most(f"One agreement in memory, both sides, `{form}`", measured, ours / theirs, 0.5)
        row("The same at a batch of 128", micro(distant), f"{distant / theirs:.2f} ×")


def kernel():
    seconds = in_memory("kernel|plain")
    for n in (60, 1024):
        ours, theirs = seconds[f"kernel/{n}"], seconds[f"plain_reference/{n}"]
        measured = f"{micro(ours)}; plain loops {micro(theirs)}"
        at_least(f"The kernel's speed at N={n:,}", measured, theirs / ours, 8)


@contextlib.contextmanager
def taking_turns(turn, *lines, bin=None):
    with hosts("alice", "bob", bin=bin) as both:
        pair(*both, *lines)
        yield by_role(both, turn)


def interleaved(measure, *variants):
    """Each variant's results of measure(turn, variant). Each goes first equally often."""
    results = [[] for _ in variants]
    for turn in range(2 * REPEATS + 2):
        for index in sorted(range(len(variants)), reverse=turn // 2 % 2):
            results[index].append(measure(turn, variants[index]))
    return results


def bulk():
    def measure(turn, bin):
        with taking_turns(turn, bin=bin) as both:
            before = sum(map(processor_seconds, both))
            rate = BULK / timed(partial(make_keys, both[0], BULK))
            return rate, (sum(map(processor_seconds, both)) - before) / BULK

    ours, released = interleaved(measure, BIN, released_bin("0.2"))
    rate, cost = map(statistics.median, zip(*ours, strict=True))
    old_rate, old_cost = map(statistics.median, zip(*released, strict=True))
    # Neighbouring runs met the same load, so their ratio varies less than either rate.
    ratios = [new[0] / old[0] for new, old in zip(ours, released, strict=True)]
    spread = f"{min(ratios):.2f} to {max(ratios):.2f} ×"
    measured = f"{rate:,.0f} keys/s; {old_rate:,.0f} with 0.2; {spread}"
    at_least(f"`new --count {BULK}` on loopback", measured, statistics.median(ratios), 1.25)
    measured = f"{micro(cost)}; {micro(old_cost)} with 0.2"
    row("Both daemons' processor time for each of those keys", measured, f"{cost / old_cost:.2f} ×")


def etsi():
    direct, through_gateways = [], []
    for turn in range(REPEATS):
        with taking_turns(turn) as (asker, other):
            direct.append(BULK / timed(partial(make_keys, asker, BULK)))
            on_demand = keys_per_second(asker, other, asker.folder.parent, BULK)
        with taking_turns(turn, "pool = 256") as (asker, other):
            pooled = keys_per_second(asker, other, asker.folder.parent, BULK)
        through_gateways.append((*on_demand, pooled.enc_and_dec_keys))
    rate = statistics.median(direct)
    names = ("`enc_keys`", "the same with `dec_keys`", "both, with a pool of 256")
    for what, figures in zip(names, zip(*through_gateways, strict=True), strict=True):
        through = statistics.median(figures)
        measured = f"{through:,.0f} keys/s; `new` {rate:,.0f}"
        at_least(f"ETSI gateways: {what}", measured, through / rate, 0.7)


def gateway():
    def measure(turn, bin):
        with taking_turns(turn) as (asker, other):
            both = keys_per_second(asker, other, asker.folder.parent, BULK // 4, bin)
            return both.enc_and_dec_keys

    ours, released = map(statistics.median, interleaved(measure, BIN, released_bin("0.1")))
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
    with hosts("alice", "bob") as (alice, bob):
        pair(alice, bob)
        turns = [(latency("get", alice.socket), latency("bare")) for _ in range(REPEATS)]
    ours, bare = (statistics.median(turn[i]["median"] for turn in turns) for i in (0, 1))
    at_most("`get`, median, idle", f"{micro(ours)}; bare socket {micro(bare)}", ours / bare, 3)


def get_busy():
    baseline = x25519()
    for what, lines, count in (
        ("a bulk `new`", [], BULK),
        ("agreements at L=48, N=1,024", ["machine = { l = 48, n = 1024 }"], 20),
    ):
        with hosts("alice", "bob") as (alice, bob):
            pair(alice, bob, *lines)
            p99 = latency("get", alice.socket, during=partial(make_keys, alice, count))["p99"]
        measured = f"{micro(p99)}; X25519 {micro(baseline)}"
        at_most(f"`get`, 99th percentile, during {what}", measured, p99 / baseline, 20)


def connect_as_nobody(host):
    """Access rules bind neither root nor the daemon's own user. The client keeps root's group."""
    for folder in (host.folder.parent, host.folder, host.socket.parent):
        folder.chmod(0o710)
    os.seteuid(NOBODY)
    try:
        return Control(host)
    finally:
        os.seteuid(0)


def cost_of_get(host):
    """The daemon's processor time for one `get`, as the mean over a fifth of a second."""
    with connect_as_nobody(host) as client:
        assert client.call(get={}).keys
        calls, before, end = 0, processor_seconds(host), time.monotonic() + 0.2
        while time.monotonic() < end:
            assert client.call(get={}).keys
            calls += 1
        return (processor_seconds(host) - before) / calls


def get_crowded():
    count = 1000
    with hosts("alice", "bob", "carol", "dave") as (quiet, bob, crowded, dave):
        users = range(NOBODY - count + 1, NOBODY + 1)  # the callers' rule comes last
        crowded.configure(*(f"[access.user{user}]\nusers = [{user}]" for user in users))
        pair(quiet, bob)
        pair(crowded, dave)
        with contextlib.ExitStack() as watchers:
            for _ in range(count):
                watcher = watchers.enter_context(connect_as_nobody(crowded))
                (key,) = watcher.call(get={}).keys
                watcher.request(timeout_ms=60000, watch={"known_id": key.id})
            costs = interleaved(lambda _, host: cost_of_get(host), quiet, crowded)
    alone, beside = map(statistics.median, costs)
    what = f"The daemon's processor time for a `get` beside {count:,} watchers and access rules"
    at_most(what, f"{micro(beside)}; idle {micro(alone)}", beside / alone, 3)


def peak_mib(host):
    status = Path(f"/proc/{host.process.pid}/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) / 1024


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


def enrol_one(hub, spoke):
    """The seconds that it takes, and the processor time of the hub's daemon meanwhile."""
    start, used = time.perf_counter(), processor_seconds(hub)
    token = hub.out("invite", spoke.name, "--address", hub.address)
    assert json.loads(spoke.out("join", "hub", "--json", input=token))["post_quantum"]
    return time.perf_counter() - start, processor_seconds(hub) - used


def enrol():
    count, quarter = 200, 50
    with hosts("hub", *(f"p{i}" for i in range(count))) as (hub, *spokes):
        for each in (hub, *spokes):
            each.start()
        seconds, used = zip(*(enrol_one(hub, each) for each in spokes), strict=True)
        wait_for_keys(hub, [each.name for each in spokes])
    first = sum(seconds[:quarter])
    for start in range(0, count, quarter):
        took, cost = (sum(each[start : start + quarter]) for each in (seconds, used))
        what = f"Enrolling hosts {start + 1} to {start + quarter} at one hub"
        row(what, f"{took:.2f} s; the hub's daemon {cost:.2f} s", f"{took / first:.2f} ×")
    measured = f"{sum(seconds):.2f} s; the hub's daemon {sum(used):.2f} s"
    at_most(f"All {count}, against the first {quarter}", measured, sum(seconds) / first, 4.8)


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


GROUPS = {
    each.__name__.replace("_", "-"): each
    for each in (
        *(agreement, kernel, bulk, etsi, gateway, get, get_busy, get_crowded),
        *(distant, sizes, first_keys, rates, tc, metered, idle, partition),
        *(peers, crowd, enrol, wireguard),
    )
}
NEED_ROOT = (get_crowded, tc, metered, wireguard)


def heading(*columns):
    print(f"{os.cpu_count()} cores, load {os.getloadavg()[0]:.1f}\n")
    print(f"| {' | '.join(columns)} |\n|{'---|' * len(columns)}", flush=True)


def measure_group(name):
    if GROUPS[name] in NEED_ROOT and os.geteuid() != 0:
        row(f"The group `{name}`", "left out: it needs root")
    else:
        GROUPS[name]()


def main():
    parser = argparse.ArgumentParser(prog="scripts/bench")
    parser.add_argument("--released-bin", help=argparse.SUPPRESS)
    parser.add_argument("--runs", type=int, default=1)
    parser.add_argument("--rows-only", action="store_true", help=argparse.SUPPRESS)
    parser.add_argument("groups", nargs="*", metavar="GROUP", default=GROUPS)
    options = parser.parse_args()
    if not set(options.groups) <= set(GROUPS):
        sys.exit(f"choose from: {', '.join(GROUPS)}")
    if options.runs < 1 or (options.runs > 1 and not options.released_bin):
        sys.exit("--runs needs --compare, and a number from 1 up")
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    if options.rows_only:
        for name in options.groups:
            measure_group(name)
        return
    if options.released_bin:
        heading("What", "0.2: measured", "0.2: result", "Measured", "Result", "Target")
        run_group = partial(compare_group, released=options.released_bin, runs=options.runs)
    else:
        heading("What", "Measured", "Result", "Target")
        run_group = measure_group
    seconds = {name: timed(partial(run_group, name)) for name in options.groups}
    print("\nTime taken:", ", ".join(f"{name} {each:.0f} s" for name, each in seconds.items()))


if __name__ == "__main__":
    main()
