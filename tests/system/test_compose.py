"""docker/compose.yaml and its image. scripts/suites/compose provides the variables."""

import contextlib
import json
import os
import time

import pytest
from hosts import PATIENCE, ROOT, eventually, same_key
from machines import (
    Container,
    add_and_renew_psk,
    call,
    change_identity,
    code_blocks,
    no_key_lost,
    output,
    section,
    unique,
    wait_until_announced,
)

IMAGE = os.environ["TREEKEY_IMAGE"]
COMPOSE_COMMANDS = os.environ["TREEKEY_COMPOSE_COMMANDS"].splitlines()


class Project:
    """The compose file's containers, as scripts/compose starts them."""

    def __init__(self, command):
        self.name = unique("treekeytest")
        self.network = f"{self.name}_link"
        self.env = {
            "COMPOSE_PROJECT_NAME": self.name,
            "TREEKEY_COMPOSE": command,
            "TREEKEY_IMAGE": IMAGE,
        }

    def script(self, *arguments):
        return output(ROOT / "scripts/compose", *arguments, env=self.env)

    def __getitem__(self, service):
        labels = [f"project={self.name}", f"service={service}"]
        filters = [f"--filter=label=com.docker.compose.{label}" for label in labels]
        return Container(service, output("docker", "ps", "--all", "--quiet", *filters))

    def address(self, container):
        return container.inspect()["NetworkSettings"]["Networks"][self.network]["IPAddress"]

    def disconnect(self, container):
        call("docker", "network", "disconnect", self.network, container.id)

    def connect(self, container):
        call("docker", "network", "connect", "--alias", container.name, self.network, container.id)

    @contextlib.contextmanager
    def guest(self, name, image, *command):
        """Another container on the project's network."""
        identifier = output(
            "docker", "run", "--detach", "--network", self.network, "--entrypoint=", image, *command
        )
        try:
            yield Container(name, identifier)
        finally:
            call("docker", "rm", "--force", identifier)


@contextlib.contextmanager
def running(command):
    project = Project(command)
    try:
        project.printed = project.script()
        yield project
    finally:
        project.script("down")


@pytest.fixture(scope="module")
def project():
    with running(COMPOSE_COMMANDS[0]) as project:
        yield project


@pytest.fixture
def alice(project):
    return project["alice"]


@pytest.fixture
def bob(project):
    return project["bob"]


def check_first_start(project):
    alice, bob = project["alice"], project["bob"]
    printed = dict(line.split() for line in project.printed.splitlines()[:2])
    assert printed["alice:"] == printed["bob:"] == same_key(alice, bob)["key"]
    for host in alice, bob:
        assert (host.status()["group"], host.status()["post_quantum"]) == ("X25519MLKEM768", True)


def check_applications_hold(project, key):
    expected = project["alice"].get("--id", key["id"], "--label", "app")["key"]

    def holds(name):
        return project[name].sh("cat /tmp/key", status=None) == expected

    eventually(lambda: holds("alice-app") and holds("bob-app"), "the key in both applications")


def wait_until_healthy(container):
    def healthy():
        return container.inspect()["State"]["Health"]["Status"] == "healthy"

    eventually(healthy, f"good health of {container.name}")


def logs(container):
    result = call("docker", "logs", container.id)
    return result.stdout + result.stderr


def check_all_healthy_with_no_denial(project):
    for name in "alice", "bob", "alice-app", "bob-app":
        wait_until_healthy(project[name])
    for host in project["alice"], project["bob"]:
        assert json.loads(host.out("status", "--json"))["denials"] == 0
        assert "is ready" in logs(host) and "denied" not in logs(host)


def test_one_command_shows_the_same_key_on_both_over_ml_kem(project):
    check_first_start(project)


def test_all_four_containers_are_healthy_and_cause_no_denial(project):
    check_all_healthy_with_no_denial(project)


@pytest.mark.parametrize("command", COMPOSE_COMMANDS[1:], ids=os.path.basename)
def test_the_other_compose_does_too_with_identities_of_its_own(project, command):
    with running(command) as other:
        check_first_start(other)
        check_all_healthy_with_no_denial(other)
        assert other["alice"].out("pubkey") != project["alice"].out("pubkey")
    assert other.name not in output("docker", "volume", "ls", "--quiet")


def test_the_image_holds_the_programs_but_no_identity_and_no_compiler():
    def inside(script):
        return output(
            "docker", "run", "--rm", "--network=none", "--user=0", IMAGE, "sh", "-c", script
        )

    contents = "find /etc/treekey /var/lib/treekey* /run/treekey -mindepth 1"
    assert inside(contents) == "/etc/treekey/state"
    for folder in "/etc/treekey/state", "/var/lib/treekey":
        assert inside(f"stat -c '%u:%g %a' {folder}") == "7423:7423 700"
    assert inside("command -v g++ || echo none") == "none"
    for program in "treekey", "treekeyd", "treekey-etsi":
        assert inside(f"{program} --version").startswith(program)


def test_the_daemon_is_process_one_and_not_root(alice):
    status = dict(
        line.split(":\t")
        for line in alice.sh("grep -E '^(Name|Uid|CapEff)' /proc/1/status").splitlines()
    )
    assert status["Name"] == "treekeyd"
    assert set(status["Uid"].split()) == {"7423"}
    assert int(status["CapEff"], 16) == 0


def test_a_rotation_reaches_both_daemons_and_their_applications(project, alice, bob):
    old = same_key(alice, bob)
    new_id = bob.out("rotate", "--timeout", PATIENCE)
    new = same_key(alice, bob)
    assert new["id"] == new_id != old["id"]
    assert new["key"] != old["key"]
    check_applications_hold(project, new)


@pytest.mark.parametrize("name", ["alice-app", "bob-app"])
def test_an_application_gets_only_its_own_label(project, name):
    application = project[name]
    assert application.get("--label", "app")
    for command in "get", "get --label wireguard", "new --label app", "rotate", "status":
        assert "access is denied" in application.cli(*command.split(), status=3).stderr
    application.cli("get", "--label", "app", user="65533:7423", status=3)


def test_an_application_is_unhealthy_without_the_current_key(project, alice, bob):
    application = project["alice-app"]
    kind, check = application.inspect()["Config"]["Healthcheck"]["Test"]
    assert kind == "CMD-SHELL"
    for damage in "treekey genpsk >/tmp/key", "rm /tmp/key":
        application.sh(damage)
        assert application.run("sh", "-c", check, status=1).stdout == ""
    alice.out("rotate", "--timeout", PATIENCE)
    check_applications_hold(project, same_key(alice, bob))
    passed = application.run("sh", "-c", check)
    assert passed.stdout + passed.stderr == ""


def test_the_images_own_check_needs_no_grant_but_a_daemon(project):
    (image,) = json.loads(output("docker", "image", "inspect", IMAGE))
    kind, *check = image["Config"]["Healthcheck"]["Test"]
    assert kind == "CMD"
    project["alice-app"].run(*check)
    call("docker", "run", "--rm", "--network=none", IMAGE, *check, status=3)


def test_a_restart_skips_a_broken_peer_file_and_keeps_its_keys(alice, bob):
    file, one_time = "/etc/treekey/peers.d/bob.toml", bob.new()
    alice.sh(f"echo 'adress = 1' >>{file}")
    try:
        call("docker", "restart", alice.id)
        eventually(alice.answers, "alice")
        status = alice.cli("status")
        assert "bob.toml" in status.stdout + status.stderr
        assert "bob.toml" in alice.cli("reload", status=2).stderr
        wait_until_healthy(alice)
    finally:
        alice.sh(f"sed -i /^adress/d {file}")
    alice.cli("reload")
    assert alice.claim("bob", one_time) == list(one_time.values())
    same_key(alice, bob)


def test_the_image_skips_a_broken_peer_file_and_a_command_of_ones_own_does_not():
    name = unique("treekeytest")
    run = ["docker", "run", "--network=none", f"--volume={name}:/etc/treekey"]
    once = [*run, "--rm", IMAGE]
    named = ["--config", "/etc/treekey/treekeyd.toml"]
    try:
        call(*once, "treekey", "init")
        assert "is valid" in call(*once, "treekeyd", "--check", *named).stderr
        call(*once, "sh", "-ec", "cd /etc/treekey; mkdir -p peers.d; echo [ >peers.d/typo.toml")
        for arguments in ["--check"], named:
            assert "typo.toml" in call(*once, "treekeyd", *arguments, status=2).stderr
        daemon = Container("alice", output(*run, "--detach", "--name", name, IMAGE))
        eventually(daemon.answers, "the daemon")
        assert "typo.toml" in logs(daemon)
    finally:
        call("docker", "rm", "--force", name, status=None)
        call("docker", "volume", "rm", name)


def test_docker_stop_ends_the_daemon_at_once(alice, bob):
    started = time.monotonic()
    call("docker", "stop", "--time", PATIENCE, alice.id)
    took, status = time.monotonic() - started, alice.inspect()["State"]["ExitCode"]
    call("docker", "start", alice.id)
    assert status == 0
    assert took < 5
    eventually(alice.answers, "alice")
    same_key(alice, bob)


def test_a_killed_container_returns_with_its_identity_and_keys(project, alice, bob):
    identity, old, one_time = bob.out("pubkey"), same_key(alice, bob), alice.new()
    call("docker", "kill", bob.id)
    eventually(lambda: alice.status()["state"] != "up", "alice to notice")
    call("docker", "start", bob.id)
    eventually(bob.answers, "bob")
    assert bob.out("pubkey") == identity
    assert bob.get("--id", old["id"])["key"] == old["key"]
    assert bob.claim("alice", one_time) == list(one_time.values())
    alice.out("rotate", "--timeout", PATIENCE)
    check_applications_hold(project, same_key(alice, bob))


def test_a_change_of_credentials_lasts_through_restarts(project, alice, bob):
    def restart():
        call("docker", "restart", alice.id, bob.id)
        eventually(lambda: alice.answers() and bob.answers(), "both daemons")

    with no_key_lost(alice, bob):
        bob.sh("rmdir /etc/treekey/state")  # as in a volume that an older image filled
        key = alice.out("identity", "next")
        restart()
        assert wait_until_announced(alice) == key == change_identity(alice, bob)
        psk_id = add_and_renew_psk(alice, bob)
        restart()
    bob.wait_for(public_key=key, psk_id=psk_id)
    check_applications_hold(project, same_key(alice, bob))


def test_a_cut_link_is_noticed_and_heals(project, alice, bob):
    old = same_key(alice, bob)
    project.disconnect(bob)
    try:
        for host in alice, bob:
            eventually(lambda host=host: host.status()["state"] != "up", f"{host.name} to notice")
            assert host.get("--id", old["id"])["key"] == old["key"]
        alice.cli("new", "--timeout", "200ms", status=4)
    finally:
        project.connect(bob)
    alice.out("rotate", "--timeout", PATIENCE)
    assert same_key(alice, bob)["id"] != old["id"]


def test_a_peer_is_found_again_at_another_address(project, alice, bob):
    # With bob no longer dialling, only a fresh look-up by alice can find him.
    bob.sh("sed -i /^address/d /etc/treekey/peers.d/alice.toml; treekey reload")
    old, old_address = same_key(alice, bob), project.address(bob)
    call("docker", "stop", bob.id)
    with project.guest("squatter", IMAGE, "sleep", "600") as squatter:
        assert project.address(squatter) == old_address
        call("docker", "start", bob.id)
        assert project.address(bob) != old_address
        alice.out("rotate", "--timeout", PATIENCE)
        assert same_key(alice, bob)["id"] != old["id"]


def test_debian_12_agrees_with_debian_13_over_x25519(project, alice):
    start = 'treekey init && treekey peer add alice "$0" --address alice && exec treekeyd'
    image = os.environ["TREEKEY_DEBIAN_12_IMAGE"]
    with project.guest("carol", image, "sh", "-c", start, alice.out("pubkey")) as carol:
        eventually(carol.answers, "carol")
        alice.cli("peer", "add", "carol", carol.out("pubkey"))
        try:
            same_key(alice, carol)
            for status in alice.status("carol"), carol.status():
                assert (status["group"], status["post_quantum"]) == ("X25519", False)
        finally:
            alice.cli("peer", "remove", "carol")


def test_the_pages_compose_secrets_give_a_daemon_its_identity_and_psk(tmp_path):
    page = section("docs/docker.md", "Secrets that the platform mounts")
    (services,), (settings,) = code_blocks(page, "yaml"), code_blocks(page, "toml")

    def once(script):
        return output("docker", "run", "--rm", "--network=none", IMAGE, "sh", "-ec", script)

    make = "treekey init; cat /etc/treekey/identity.key"
    (public_key, identity), bob = once(make).split("\n", 1), once("treekey init")
    (tmp_path / "secrets").mkdir(mode=0o700)
    for name, text in {
        "compose.yaml": services.replace("image: treekey", f"image: {IMAGE}"),
        "treekeyd.toml": settings.replace("BOB_PUBLIC_KEY", bob).replace(
            "bob.example", "localhost:9"
        ),
        "secrets/identity.key": identity,
        "secrets/bob.psk": once("treekey genpsk"),
    }.items():
        (tmp_path / name).write_text(text)
        (tmp_path / name).chmod(0o444)
    compose = [COMPOSE_COMMANDS[0], "--project-name", unique("treekeytest")]
    try:
        call(*compose, "up", "--detach", cwd=tmp_path)
        daemon = Container("alice", output(*compose, "ps", "--quiet", cwd=tmp_path))
        eventually(daemon.answers, "the daemon")
        assert daemon.out("pubkey") == public_key and daemon.status("bob")
        daemon.sh("test -w /var/lib/treekey; mountpoint /var/lib/treekey")
    finally:
        call(*compose, "down", "--volumes", cwd=tmp_path)
