"""treekey-metrics.timer, by the commands of docs/guides/monitoring.md."""

import base64

import pytest
from hosts import eventually
from machines import code_blocks, section
from systemd_hosts import NAMES, booted, new_network

pytestmark = pytest.mark.xdist_group("own")

GUIDE = section("docs/guides/monitoring.md", "The timer")
CAROL = base64.b64encode(bytes(range(32))).decode()  # a public key
FOLDER = "/var/lib/prometheus/node-exporter"
TIMER, SERVICE = "treekey-metrics.timer", "treekey-metrics.service"


@pytest.fixture(params=NAMES)
def fresh(request):
    with new_network() as network, booted(request.param, network) as system:
        yield system


def wait_for_metrics(system, *lines, folder=FOLDER):
    """Reads as node_exporter does, without any privilege."""

    def written():
        text = system.sh(f"cat {folder}/treekey.prom", user="outsider", status=None)
        return set(lines) <= set(text.splitlines())

    eventually(written, f"{lines} in {folder}")


def check_no_file_is_left(system, folder=FOLDER):
    def gone():
        return system.sh(f"find {folder} /run/treekey-metrics -name treekey.prom") == ""

    eventually(gone, "the deletion of the metrics")


def test_the_timer_from_installation_to_removal(fresh):
    system = fresh
    (_, enable), (rule,), (drop_in,) = (code_blocks(GUIDE, kind) for kind in ("sh", "toml", "ini"))
    assert system.show("UnitFileState", TIMER) == "disabled"
    system.as_admin(enable, status=1)  # node_exporter's folder is missing
    system.sh(f"install -d -m 755 {FOLDER}; treekey init; treekey peer add carol {CAROL}")

    system.as_admin(enable)
    wait_for_metrics(system, "treekey_up 0")
    system.sh(f"systemctl start {SERVICE}; journalctl --sync")
    assert system.show("Result", SERVICE) == "success"
    assert system.journal(SERVICE) == []
    assert system.show("ActiveState") == "inactive"

    # The timer repeats by itself, here more often than it would.
    system.sh(f"""mkdir /etc/systemd/system/{TIMER}.d
        printf '[Timer]\\nOnUnitActiveSec=1\\n' >/etc/systemd/system/{TIMER}.d/often.conf
        systemctl daemon-reload; systemctl restart {TIMER}; systemctl start treekeyd""")
    wait_for_metrics(system, "treekey_up 1", 'treekey_peer_up{peer="carol"} 0')
    assert system.sh(f"stat -L -c '%U %a' {FOLDER}/treekey.prom") == "treekey-metrics 644"
    system.sh("runuser -u treekey-metrics -- treekey get carol", status=3)

    # The rules of 0.2, then none, as 0.1 wrote, and then the guide's rule alone.
    file = "/etc/treekey/treekeyd.toml"
    for peer, rules in ("a", 'access.members = { groups = ["treekey"] }'), ("b", ""), ("c", rule):
        system.sh(f"sed -i '/^access/d' {file}; cat >>{file}", input=rules + "\n")
        key = base64.b64encode(peer.encode() * 32).decode()
        system.sh(f"systemctl reload treekeyd; treekey peer add {peer} {key}")
        wait_for_metrics(system, f'treekey_peer_up{{peer="{peer}"}} 0')
    system.sh("runuser -u treekey-metrics -- treekey get carol", status=3)
    wait_for_metrics(system, "treekey_denials_total 2")

    system.sh(f"systemctl stop {TIMER}")
    check_no_file_is_left(system)
    assert system.sh("systemctl list-units --failed --no-legend 'treekey-metrics.*'") == ""

    other = "/var/lib/node_exporter/textfile_collector"
    folder = "/etc/systemd/system/treekey-metrics-link.service.d"
    system.sh(f"mkdir {folder}; cat >{folder}/override.conf", input=drop_in)
    system.sh(f"install -d -o outsider {other}; systemctl daemon-reload; systemctl start {TIMER}")
    wait_for_metrics(system, "treekey_up 1", folder=other)

    system.sh("dpkg --remove treekey")
    check_no_file_is_left(system, other)
    assert system.show("ActiveState", TIMER) == "inactive"
    system.sh("dpkg --purge treekey; test ! -e /run/treekey-metrics")
