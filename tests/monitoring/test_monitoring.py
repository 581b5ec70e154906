"""The metrics, the alerts and their guide. scripts/suites/monitoring provides the tools."""

import contextlib
import re
import signal
import subprocess
import urllib.request

import pytest
from hosts import PATIENCE, ROOT, Host, eventually, pair, reserve_port
from machines import call, code_blocks, section
from users import as_user

GUIDE = "docs/guides/monitoring.md"
EXAMPLES = ROOT / "examples/prometheus"
RULES = (EXAMPLES / "treekey.rules.yml").read_text()
ALERTS = re.findall(r"- alert: (\w+)", RULES)


def declared(metrics):
    return set(re.findall(r"^# TYPE (treekey_\w+)", metrics, re.MULTILINE))


def samples(metrics):
    """{series: value} for treekey's own metrics."""
    lines = (line.split() for line in metrics.splitlines() if line.startswith("treekey_"))
    return {series: float(value) for series, value in lines}


@pytest.fixture(scope="module")
def metrics(tmp_path_factory):
    """The output of a daemon whose peer is up."""
    folder = tmp_path_factory.mktemp("hosts")
    with (
        contextlib.closing(Host(folder, "alice")) as alice,
        contextlib.closing(Host(folder, "bob")) as bob,
    ):
        pair(alice, bob)
        return alice.cli("status", "--prometheus").stdout


@contextlib.contextmanager
def node_exporter(folder):
    """Yields a function that scrapes it, and returns nothing until it listens."""
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with reserve_port() as reservation:
        address = f"127.0.0.1:{reservation.getsockname()[1]}"
        command = ["prometheus-node-exporter", f"--web.listen-address={address}"]
        command += ["--collector.disable-defaults", "--collector.textfile"]

        def scrape():
            assert process.poll() is None
            with contextlib.suppress(OSError):
                with direct.open(f"http://{address}/metrics", timeout=PATIENCE) as reply:
                    return reply.read().decode()

        with subprocess.Popen([*command, f"--collector.textfile.directory={folder}"]) as process:
            try:
                yield scrape
            finally:
                process.kill()


def test_the_rules_pass_their_unit_tests():
    call("promtool", "check", "rules", *EXAMPLES.glob("*.rules.yml"))
    call("promtool", "test", "rules", EXAMPLES / "treekey.test.yml")


def test_each_alert_is_tested_both_firing_and_not():
    tests = (EXAMPLES / "treekey.test.yml").read_text()
    assert set(re.findall(r"- alertname: (\w+)", tests)) == set(ALERTS)
    assert set(re.findall(r"alertname: (\w+),.* exp_alerts: \[\]", tests)) == set(ALERTS)


def test_promtool_accepts_the_metrics_with_and_without_a_daemon(metrics, alice):
    down = alice.cli("status", "--prometheus", status=3).stdout
    assert samples(down) == {"treekey_up": 0}
    for text in metrics, down:
        call("promtool", "check", "metrics", input=text)


@pytest.mark.parametrize("file", [ROOT / GUIDE, *sorted(EXAMPLES.iterdir())], ids=lambda f: f.name)
def test_each_metric_that_is_named_exists(metrics, file):
    named = set(re.findall(r"\btreekey_\w+", file.read_text()))
    assert named and named <= declared(metrics)


def test_the_guide_lists_every_metric_and_alert(metrics):
    def listed(heading):
        return re.findall(r"^\| `(\w+)` \|", section(GUIDE, heading), re.MULTILINE)

    assert sorted(listed("The metrics")) == sorted(declared(metrics))
    assert listed("The alerts") == ALERTS


def test_the_guide_shows_the_exemption_that_is_tested():
    _, exemption = code_blocks(section(GUIDE, "The alerts"), "yaml")
    assert (EXAMPLES / "often-away.rules.yml").read_text().endswith(exemption)


def test_the_guides_rule_gives_every_metric_and_no_key(guarded):
    alice, _ = guarded
    (rule,) = code_blocks(section(GUIDE, "The timer"), "toml")
    members = 'groups = ["daemon"]'
    alice.grant(members, rule.replace("treekey-metrics", "nobody").split("\n", 1)[1])
    user = as_user("nobody")
    alice.cli("get", status=3, **user)
    seen = samples(alice.out("status", "--prometheus", **user))
    assert seen.keys() == samples(alice.out("status", "--prometheus")).keys()
    assert seen["treekey_denials_total"] == 1


def test_node_exporter_serves_the_file_through_a_link_as_the_units_make_it(paired, tmp_path):
    alice, _ = paired
    file, link = tmp_path / "treekey.prom", tmp_path / "collector/treekey.prom"
    link.parent.mkdir()
    link.symlink_to(file)
    write = ["status", "--prometheus", "--out", file]
    with node_exporter(link.parent) as scrape:
        alice.cli(*write)
        served = eventually(scrape, "node_exporter")
        assert len(samples(served)) == len(samples(file.read_text()))  # it reorders the labels
        assert samples(served)['treekey_key_available{peer="bob"}'] == 1
        assert "\nnode_textfile_scrape_error 0\n" in served

        # TreekeyMetricsStale needs this label, and the time of the file, not of the link.
        call("touch", "--date=@1000", file)
        (pattern,) = re.findall(r'node_textfile_mtime_seconds{file=~"(.*)"}', RULES)
        pattern = pattern.replace("\\\\", "\\")
        assert re.search(f'\nnode_textfile_mtime_seconds{{file="{pattern}"}} 1000\n', scrape())

        alice.process.send_signal(signal.SIGSTOP)
        alice.cli(*write, "--timeout", "1s", status=3)
        assert samples(scrape()) == {"treekey_up": 0}
        alice.stop()
        file.unlink()
        alice.cli(*write, status=3)
        assert samples(scrape()) == {"treekey_up": 0}
