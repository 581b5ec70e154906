"""The Debian package under systemd."""

import base64
import json
import re
from pathlib import Path

import pytest
from hosts import eventually, same_key
from machines import (
    Container,
    add_psk,
    call,
    change_identity,
    code_blocks,
    no_key_lost,
    output,
    renew_psk,
    section,
    wait_until_announced,
)
from systemd_hosts import (
    NAMES,
    STATE_FOLDERS,
    booted,
    new_network,
    packages,
    two_systems,
)
from wireguard_units import (
    check_wireguard_follows,
    start_wireguard,
)

CAROL = base64.b64encode(bytes(range(32))).decode()  # a public key

# The tests that boot systems of their own run beside those that share the README's pair.
pytestmark = pytest.mark.xdist_group("shared")
on_its_own = pytest.mark.xdist_group("own")


@pytest.fixture(scope="module")
def network():
    with new_network() as name:
        yield name


@pytest.fixture(params=NAMES)
def unconfigured(network, request):
    with booted(request.param, network) as system:
        yield system


@on_its_own
@pytest.mark.parametrize("name", NAMES)
def test_the_package_is_complete_and_lintian_finds_no_error(name):
    (package,) = packages(name).iterdir()
    call("lintian", "--fail-on", "error", package)
    files = {Path(line).name for line in output("dpkg-deb", "--contents", package).split()}
    assert files >= {
        *("treekey", "treekeyd", "treekey-etsi", "libtreekey.so.0", "client.hpp", "control.proto"),
        *("treekeyd.service", "treekey-wireguard@.service", "treekey-etsi.service", "treekey.conf"),
        *("treekey-metrics.timer", "treekey-metrics.service", "treekey-metrics-link.service"),
        *("treekey.rules.yml", "often-away.rules.yml"),
        *("treekey.1.gz", "treekeyd.8.gz", "treekeyd.toml.5.gz", "treekey-etsi.8.gz"),
        *("completions", "treekey.h", "py.typed"),
    }


@on_its_own
def test_from_installation_by_way_of_a_credential_to_removal(unconfigured):
    system = unconfigured
    units = "systemctl list-unit-files --no-legend 'treekey*' | awk '{ print $2 }' | sort -u"
    assert system.sh(units).split() == ["disabled", "static"]  # the timer starts the static ones
    assert system.show("ActiveState") == "inactive"
    system.check_state_folders()
    system.sh("dpkg --purge treekey; test ! -e /etc/treekey; test ! -e /var/lib/treekey")
    system.sh("test ! -e /var/lib/treekey-wireguard")
    system.sh("dpkg --install /home/admin/build/*.deb")

    system.sh("systemctl start treekeyd", status=1)
    system.wait_for_log(3, "create one with: sudo treekey init")
    assert (system.show("ActiveState"), system.show("NRestarts")) == ("failed", "0")

    identity = system.as_admin("sudo treekey init")
    (commands,) = code_blocks(
        section("docs/guides/service.md", "The identity as a credential"), "sh"
    )
    system.as_admin(commands)
    system.sh("test ! -e /etc/treekey/identity.key; systemctl reload treekeyd")
    assert system.as_admin("sudo treekey pubkey") == identity

    # A configuration that is put there by hand has no state folder, or one of root's.
    for by_hand in (
        "rmdir /etc/treekey/state /var/lib/treekey",
        "install -d -o 0 /etc/treekey/state",
    ):
        system.sh(f"{by_hand}; systemctl restart treekeyd")
        system.check_state_folders()
        assert system.writable_folders() == STATE_FOLDERS

    system.sh(
        "mkdir -m 755 /srv/roots; rmdir /etc/treekey/state; ln -s /srv/roots /etc/treekey/state"
    )
    system.sh("systemctl restart treekeyd; rm /etc/treekey/state")
    assert system.sh("stat -c '%U %a' /srv/roots") == "root 755"

    system.sh("python3 -c 'import treekey; treekey.Client().status()'")

    system.as_admin("sudo apt -y purge treekey")
    system.sh("test ! -e /usr/lib/python3/dist-packages/treekey")
    assert system.show("ActiveState") == "inactive"
    system.sh("test ! -e /run/treekey; test -e /etc/treekey/treekeyd.toml")


def test_the_readme_commands_give_both_hosts_one_key(systems):
    assert systems["alice"].readme_key == systems["bob"].readme_key
    assert len(base64.b64decode(systems["alice"].readme_key)) == 32


def test_the_readme_commands_give_a_post_quantum_link_and_leave_no_token(system):
    status = system.status()
    assert status["public_key"] == system.peer.out("pubkey")
    assert status["post_quantum"] and status["psk_id"] and not status["joining"]
    assert system.files_with_a_token() == ""
    if system.name == "alice":
        system.wait_for_log(6, "bob: has joined from")


@on_its_own
def test_an_unattended_enrolment_finishes_after_both_hosts_reboot():
    invite, enrol = code_blocks(section("docs/guides/pairing.md", "Unattended enrolment"), "sh")[:2]
    *prepare, wait_for_key = enrol.splitlines()
    with two_systems() as (alice, bob):
        alice.as_admin("sudo treekey init; sudo systemctl enable --now treekeyd")
        alice.as_admin(invite)
        assert alice.files_with_a_token() == "/home/admin/bob.token"
        bob.as_admin("cat >bob.token", input=alice.as_admin("cat bob.token; rm bob.token"))
        assert alice.status()["state"] == "invited"
        alice.power_off()
        bob.as_admin("\n".join(prepare))
        assert bob.status()["joining"]
        bob.power_off()
        alice.power_on()
        bob.power_on()
        bob.as_admin(wait_for_key)
        same_key(alice, bob)
        for system in alice, bob:
            assert system.status()["post_quantum"] and system.files_with_a_token() == ""


@on_its_own
def test_the_commands_for_pairing_by_public_keys_give_one_key_and_a_psk_can_follow():
    page = section("docs/guides/pairing.md", "Pairing by public keys")
    on_alice, on_bob, on_both = code_blocks(page, "sh")[:3]
    with two_systems() as (alice, bob):
        printed = {}
        for lines in zip(on_alice.splitlines(), on_bob.splitlines(), strict=True):
            for system, line in zip((alice, bob), lines, strict=True):
                filled = re.sub(r"[A-Z]+_PUBLIC_KEY", lambda key: printed.get(key[0], ""), line)
                result = system.as_admin(filled)
                if placeholder := re.search(r"# prints (\w+)", line):
                    printed[placeholder[1]] = result
        assert alice.as_admin(on_both) == bob.as_admin(on_both) != ""
        with no_key_lost(alice, bob):
            add_psk(alice, bob)
            renew_psk(alice, bob)


def test_the_service_is_ready_and_confined(system):
    assert (system.show("SubState"), system.show("UnitFileState")) == ("running", "enabled")
    eventually(lambda: system.show("StatusText") == "1 of 1 peers up", "the status line")
    system.wait_for_log(6, "is ready")
    assert system.process() == ("treekey", 0)
    assert system.writable_folders() == STATE_FOLDERS
    for unit in "treekeyd", f"--offline=true {system.show('FragmentPath')}":
        report = system.sh(f"systemd-analyze security {unit}")
        score = float(re.search(r"exposure level for treekeyd.service: ([\d.]+)", report)[1])
        print(f"{system.name}: exposure {score}")
        assert score <= 1.5, report
    assert re.search(
        r"core file size +0 +0", system.sh(f"cat /proc/{system.show('MainPID')}/limits")
    )


def test_a_group_member_gets_a_key_and_another_user_is_refused(system):
    key = same_key(system, system.peer)
    assert system.out("get", "--id", key["id"], user="member") == key["key"]
    refused = system.cli("get", user="outsider", status=3)
    assert refused.stdout == "" and "denied" in refused.stderr


def test_secrets_are_for_the_service_alone(system):
    system.as_admin(f"treekey genpsk | sudo treekey peer add carol {CAROL} --psk-file -")
    try:
        assert system.status("carol")["state"] == "waiting"
        files = (
            "/etc/treekey/identity.key",
            "/etc/treekey/peers.d/carol.psk",
            "/run/treekey/keys.db",
        )
        for file in files:
            system.run("test", "-r", file, user="treekey")
            for user in "member", "outsider", "treekey-wireguard":
                assert "Permission denied" in system.run("cat", file, user=user, status=1).stderr
    finally:
        system.as_admin("sudo treekey peer remove carol")


def test_reload_applies_a_good_configuration_and_refuses_a_broken_one(system):
    process, file = system.show("MainPID"), f"/etc/treekey/peers.d/{system.peer.name}.toml"
    system.sh(f"echo 'pool = 2' >>{file}; systemctl reload treekeyd")
    assert system.status()["pool_target"] == 2
    system.sh(f"echo 'colour = 1' >>{file}; systemctl reload treekeyd", status=1)
    system.wait_for_log(3, "keeping the running configuration")
    assert system.status()["pool_target"] == 2
    system.sh(f"sed -i '/^pool/d; /^colour/d' {file}; systemctl reload treekeyd")
    assert (system.status()["pool_target"], system.show("MainPID")) == (0, process)


def test_the_service_starts_without_a_broken_file_of_peers_d(system):
    file = "/etc/treekey/peers.d/carol.toml"
    system.sh(f"echo '[peers' >{file}; systemctl restart treekeyd")
    try:
        system.wait_for_log(3, f"starting without {file}")
        assert same_key(system, system.peer) and file in system.out("status")
        eventually(lambda: "broken files skipped: 1" in system.show("StatusText"), "the status")
    finally:
        system.sh(f"rm {file}; systemctl reload treekeyd")


def test_a_peer_is_removed_though_the_main_file_has_a_typo(system):
    file = "/etc/treekey/treekeyd.toml"
    system.sh(f"treekey peer add carol {CAROL}; sed -i '1i [' {file}")
    try:
        system.sh("treekey peer remove carol")
    finally:
        system.sh(f"sed -i 1d {file}")
    assert "carol" not in system.out("status")


def test_the_service_comes_up_once_a_rules_user_exists(systems):
    system = systems["alice"]
    assert "nss-user-lookup.target" in system.show("After")
    file = "/etc/treekey/treekeyd.toml"
    system.sh(f"""printf '[access.late]\\nusers = ["late"]\\n' >>{file}""")
    try:
        system.sh("systemctl restart treekeyd", status=1)
        system.wait_for_log(3, 'there is no user "late"')
        system.sh("useradd late")
        system.wait_for_restart("0")
        assert same_key(system, system.peer)
    finally:
        system.sh(f"sed -i '/^.access.late.$/,$d' {file}; systemctl restart treekeyd")


def test_the_service_outlives_the_deletion_of_its_files(system):
    made = system.peer.new()
    system.sh("rm /run/treekey/*")
    eventually(system.answers, "the socket")
    system.sh("systemctl restart treekeyd")
    assert system.claim(system.peer.name, made) == [*made.values()]
    process = system.show("MainPID")
    system.sh(f"kill -STOP {process}; rm -r /run/treekey; kill -CONT {process}")
    system.wait_for_restart(process)  # it may not write to /run, so it stops
    assert same_key(system, system.peer)


@pytest.mark.parametrize(
    "blow",
    ["kill -KILL {}", "kill -STOP {}", "systemctl restart treekeyd"],
    ids=["killed", "frozen", "restarted"],
)
def test_the_daemon_comes_back_with_its_keys(systems, blow):
    key = same_key(*systems.values())
    one_time = {system: system.peer.new() for system in systems.values()}
    processes = {system: system.show("MainPID") for system in systems.values()}
    for system, process in processes.items():
        system.sh(blow.format(process))
    for system, process in processes.items():
        system.wait_for_restart(process)
        assert system.get("--id", key["id"])["key"] == key["key"]
        assert system.claim(system.peer.name, one_time[system]) == [*one_time[system].values()]
        if "STOP" in blow:
            system.wait_for_log(3, "Watchdog timeout")


def test_reinstalling_keeps_the_identity_and_the_keys(system):
    identity, key, process = system.out("pubkey"), system.get(), system.show("MainPID")
    system.as_admin("sudo apt -y reinstall ./build/treekey_*.deb")
    system.wait_for_restart(process)
    assert system.out("pubkey") == identity
    assert system.get("--id", key["id"])["key"] == key["key"]
    assert system.show("UnitFileState") == "enabled"


def test_both_identities_and_the_psk_change_and_last_through_a_restart(systems):
    alice, bob = systems.values()
    with no_key_lost(alice, bob):
        keys = {system: change_identity(system, system.peer) for system in (alice, bob)}
        psk_id = renew_psk(alice, bob)
        for system in alice, bob:
            system.sh("systemctl restart treekeyd")
    for system, key in keys.items():
        system.peer.wait_for(public_key=key, psk_id=psk_id)
        file = f"/etc/treekey/state/{system.peer.name}.state"
        assert system.sh(f"stat -c '%U %a' {file}") == "treekey 600"


def test_a_read_only_etc_stops_nothing_and_var_lib_then_holds_the_state(system):
    (setting,) = code_blocks(section("docs/guides/service.md", "The state folder"), "toml")
    try:
        with no_key_lost(system, system.peer):
            system.sh(f"""systemctl stop treekeyd; cd /etc/treekey
                cp -a state/. /var/lib/treekey; rm -r state
                sed -i '1i {setting.strip()}' treekeyd.toml
                mount --bind -o ro /etc/treekey /etc/treekey; systemctl start treekeyd""")
            key = change_identity(system.peer, system)
            system.sh("systemctl restart treekeyd")
        assert system.status()["public_key"] == key
        system.sh(f"test -s /var/lib/treekey/{system.peer.name}.state")
        system.sh("test ! -e /etc/treekey/state")
    finally:
        system.sh("""systemctl stop treekeyd; umount /etc/treekey
            sed -i /^state_dir/d /etc/treekey/treekeyd.toml
            mv -T /var/lib/treekey /etc/treekey/state; systemctl start treekeyd""")


def test_an_identity_that_is_a_credential_changes_by_a_restart(system):
    page = "docs/guides/service.md"
    (move,) = code_blocks(section(page, "The identity as a credential"), "sh")
    announce, switch = code_blocks(section(page, "Changing an identity that is a credential"), "sh")
    old = system.out("pubkey")
    try:
        with no_key_lost(system, system.peer):
            system.as_admin(move + announce)
            key = wait_until_announced(system)
            assert "credential" in system.cli("identity", "switch", status=1).stderr
            assert system.out("pubkey") == old
            system.as_admin(switch)
        assert system.out("pubkey") == key != old
        system.peer.wait_for(public_key=key)
    finally:
        system.sh("""cd /etc; rm -r systemd/system/treekeyd.service.d
            install -o treekey -m 600 credstore/treekey-identity treekey/identity.key
            systemctl daemon-reload; systemctl restart treekeyd""")


def start_gateway(system):
    system.as_admin(f"sudo cp -r --preserve=mode certs/{system.name} /etc/treekey/etsi")
    system.as_admin("sudo systemctl enable --now treekey-etsi")


def ask_gateway(system, sae, route):
    curl = f"curl --fail-with-body --cacert ca.crt --cert sae/{sae}.crt --key sae/{sae}.key"
    url = f"https://localhost:8443/api/v1/keys/{route}"
    return json.loads(system.as_admin(f"cd certs/{system.name}; {curl} '{url}'"))


def check_each_unit_is_kept_to_its_keys(system):
    peer, key_id = system.status()["name"], system.get()["id"]
    for_both = ["get", "get --label etsi014:", "new --label wireguard", "rotate", "reload"]
    for_both += [f"claim {peer} {key_id} --label wireguard"]
    for user, commands in {
        "treekey-etsi": ["get --label wireguard", f"get --id {key_id} --label wireguard"],
        "treekey-wireguard": ["new --label etsi014:", "status"],
    }.items():
        for command in commands + for_both:
            refused = system.run("runuser", "-u", user, "--", "treekey", *command.split(), status=3)
            assert refused.stdout == "" and f"no rule grants the user {user}" in refused.stderr
    assert system.out("get", "--label", "wireguard", user="member")


def test_after_the_readme_commands_each_unit_is_kept_to_its_keys(system):
    check_each_unit_is_kept_to_its_keys(system)


def test_a_line_added_to_a_new_configuration_is_a_main_setting_or_a_rule(system):
    copy = "/etc/treekey/copy.toml"
    lines = 'rotate = "1m"\n[access.app]\nusers = ["member"]\n'
    system.sh(f"cat /etc/treekey/treekeyd.toml - >{copy}; treekeyd --check -c {copy}", input=lines)


def test_the_gateway_unit_serves_a_key_that_the_peer_can_fetch(systems):
    alice, bob = systems.values()
    alice.as_admin("treekey-etsi trial certs alice=router-a bob=router-b")
    archive = alice.as_admin("tar -c certs/bob | base64")
    bob.as_admin("base64 -d | tar -xp", input=archive)
    for system in alice, bob:
        start_gateway(system)
        assert system.process("treekey-etsi") == ("treekey-etsi", 0)
    assert ask_gateway(alice, "router-a", "router-b/status")["slave_SAE_ID"] == "router-b"
    (key,) = ask_gateway(alice, "router-a", "router-b/enc_keys")["keys"]
    assert ask_gateway(bob, "router-b", f"router-a/dec_keys?key_ID={key['key_ID']}")["keys"] == [
        key
    ]


def test_the_gateway_unit_reloads_a_new_private_key_and_refuses_a_broken_file(systems):
    unit, file = "treekey-etsi", "/etc/treekey/etsi/gateway.toml"
    same_key(*systems.values())
    for system in systems.values():
        if system.show("ActiveState", unit) != "active":
            system.as_admin("treekey-etsi trial certs alice=router-a bob=router-b")
            start_gateway(system)
        process = system.show("MainPID", unit)
        system.as_admin(f"rm -r certs; treekey-etsi trial certs {system.name}=near carol=far")
        system.as_admin(f"sudo cp -r --preserve=mode certs/{system.name}/. /etc/treekey/etsi")
        system.sh(f"sed -i s/carol/{system.peer.name}/ {file}; systemctl reload {unit}")
        assert ask_gateway(system, "near", "far/status")["master_SAE_ID"] == "near"

        system.sh(f"sed -i '1i colour = 1' {file}; systemctl reload {unit}", status=1)
        assert ask_gateway(system, "near", "far/status")["master_SAE_ID"] == "near"

        system.sh(f"sed -i '1d; s/^kme_id.*/kme_id = \"renamed\"/' {file}; kill -HUP {process}")

        def renamed(system=system):
            return ask_gateway(system, "near", "far/status")["source_KME_ID"] == "renamed"

        eventually(renamed, "the reload")
        assert system.show("MainPID", unit) == process


class Lodger(Container):
    """A second daemon in a system's container, with a folder of its own."""

    def cli(self, *arguments, **options):
        return super().cli("--config", "/run/lodger/treekeyd.toml", *arguments, **options)


@on_its_own
def test_an_upgrade_keeps_both_units_working_and_the_pages_rules_then_confine_them(network):
    with booted("alice", network, package="released") as alice:
        bob = Lodger("bob", alice.id)
        assert alice.out("--version") == "treekey 0.1.0"
        bob.cli("init", "--listen", "127.0.0.1:7424")
        bob.cli("peer", "add", "alice", alice.out("init"), "--address", "127.0.0.1")
        alice.cli("peer", "add", "bob", bob.out("pubkey"))
        alice.sh("systemd-run --unit lodger treekeyd -c /run/lodger/treekeyd.toml")
        alice.sh("systemctl start treekeyd")
        alice.sh("usermod --append --groups treekey member")
        alice.as_admin("treekey-etsi trial certs alice=router-a bob=router-b")
        start_wireguard(alice, "bob")
        start_gateway(alice)

        def check_both_work():
            check_wireguard_follows(alice, bob)
            (key,) = ask_gateway(alice, "router-a", "router-b/enc_keys")["keys"]
            label = "etsi014:8:router-a:router-b"
            assert bob.claim("alice", [key["key_ID"]], "--label", label) == [key["key"]]

        check_both_work()
        settings, process = alice.sh("cat /etc/treekey/treekeyd.toml"), alice.show("MainPID")
        alice.sh("rm -r /home/admin/build")
        call("docker", "cp", packages("alice"), f"{alice.id}:/home/admin/build")
        alice.install()
        alice.wait_for_restart(process)
        assert alice.sh("cat /etc/treekey/treekeyd.toml") == settings
        gateway = alice.show("MainPID", "treekey-etsi")
        static = alice.sh("grep ^treekey-etsi: /etc/passwd").split(":")[2]
        assert alice.sh(f"stat -c %u /proc/{gateway}") == static
        check_both_work()

        (rules,) = code_blocks(section("docs/guides/access.md", "The package's rules"), "toml")
        alice.sh("cat >>/etc/treekey/treekeyd.toml; systemctl reload treekeyd", input=rules)
        check_each_unit_is_kept_to_its_keys(alice)
        check_both_work()

        alice.check_state_folders()
        alice.sh("systemctl restart lodger")  # it was still the released program
        eventually(bob.answers, "bob")
        with no_key_lost(alice, bob):
            change_identity(bob, alice)
            change_identity(alice, bob)
        check_both_work()
        alice.sh("dpkg --purge treekey; test ! -e /var/lib/treekey")
        alice.sh("test -s /etc/treekey/identity.key; test -s /etc/treekey/state/bob.state")
