"""docker/compose.yaml and its image. scripts/suites/compose provides the variables."""

import contextlib
import json
import os
import re
import shutil
import time

import pytest
from hosts import PATIENCE, ROOT, eventually, released_bin, same_key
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
    unique,
    wait_until_announced,
)

IMAGE = os.environ["TREEKEY_IMAGE"]
COMPOSE_COMMANDS = os.environ["TREEKEY_COMPOSE_COMMANDS"].splitlines()
SHARED = "/var/lib/treekey-public"
PIPE = f"{SHARED}/alice.invites.bob"
TOKEN = "treekey1-[0-9a-f]{16}"
# The commits whose images paired by public keys.
EARLIER = {"0.2": "f4e5ee2", "before-invitations": "b9c39da"}

# The tests that make containers of their own run beside those that share one project.
pytestmark = pytest.mark.xdist_group("shared")
on_its_own = pytest.mark.xdist_group("own")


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

    def compose(self, *arguments, file=ROOT / "docker/compose.yaml", image=IMAGE, **options):
        command = [self.env["TREEKEY_COMPOSE"], "--file", file, *arguments]
        return output(*command, env=self.env | {"TREEKEY_IMAGE": image}, **options)

    def start(self, *services, **options):
        self.compose("up", "--detach", "--no-build", "--no-deps", *services, **options)
        return [self[service] for service in services]

    def once(self, service, script, **options):
        """Runs a script on the service's volumes, with no daemon."""
        run = ["docker", "run", "--rm", "--interactive", "--network=none"]
        run += [f"--volume={self.name}_{service}-config:/etc/treekey"]
        run += [f"--volume={self.name}_public-keys:{SHARED}"]
        return output(*run, IMAGE, "sh", "-ec", script, **options)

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
    def guest(self, name, *arguments):
        """Another container on the project's network, from the arguments of `docker run`."""
        identifier = output(
            "docker", "run", "--detach", "--network", self.network, "--entrypoint=", *arguments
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
def unstarted():
    project = Project(COMPOSE_COMMANDS[0])
    yield project
    project.compose("down", "--volumes")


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
    check_paired_by_invitation(alice, bob)


def wait_until_paired(alice, bob):
    eventually(lambda: alice.answers() and bob.answers(), "both daemons")
    same_key(alice, bob)


def check_paired_by_invitation(alice, bob):
    """With a PSK, and with nothing left of the pairing: no token, no pipe and no process."""
    wait_until_paired(alice, bob)
    for host in alice, bob:
        assert host.status()["psk_id"]

        def alone(host=host):
            return not host.sh("grep -lsx 'PPid:.1' /proc/*/status || true")

        eventually(alone, f"the end of the pairing job on {host.name}")
        host.sh(f"grep -rE '{TOKEN}' /etc/treekey /run/treekey", status=1)
        assert not re.search(TOKEN, logs(host))
    assert alice.sh(f"ls -A {SHARED}") == ""


def wait_until_waiting(container):
    eventually(lambda: "waiting for" in logs(container), f"{container.name} to wait for its peer")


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


@pytest.mark.parametrize("command", COMPOSE_COMMANDS[1:])
def test_the_other_compose_does_too_with_identities_of_its_own(project, command):
    with running(command) as other:
        check_first_start(other)
        check_all_healthy_with_no_denial(other)
        assert other["alice"].out("pubkey") != project["alice"].out("pubkey")
    assert other.name not in output("docker", "volume", "ls", "--quiet")


@on_its_own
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


@on_its_own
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
        key = alice.out("identity", "next")
        restart()
        assert wait_until_announced(alice) == key == change_identity(alice, bob)
        psk_id = renew_psk(alice, bob)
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
    # Only bob dials, so only a fresh look-up by him can find alice.
    assert not alice.status()["address"]
    old, old_address = same_key(alice, bob), project.address(alice)
    call("docker", "stop", alice.id)
    with project.guest("squatter", IMAGE, "sleep", "600") as squatter:
        assert project.address(squatter) == old_address
        call("docker", "start", alice.id)
        assert project.address(alice) != old_address
        bob.out("rotate", "--timeout", PATIENCE)
        assert same_key(alice, bob)["id"] != old["id"]


def test_debian_12_agrees_over_x25519_and_is_post_quantum_once_invited(project, alice):
    start = 'treekey init && treekey peer add alice "$0" --address alice && exec treekeyd'
    image = os.environ["TREEKEY_DEBIAN_12_IMAGE"]
    with project.guest("carol", image, "sh", "-c", start, alice.out("pubkey")) as carol:
        eventually(carol.answers, "carol")
        alice.cli("peer", "add", "carol", carol.out("pubkey"))
        try:
            same_key(alice, carol)
            for status in alice.status("carol"), carol.status():
                assert (status["group"], status["post_quantum"]) == ("X25519", False)
            token = alice.out("invite", "carol", "--replace", "--address", "alice")
            carol.cli("join", "alice", "--replace", input=token)
            same_key(alice, carol)
            for status in alice.status("carol"), carol.status():
                assert (status["group"], status["post_quantum"]) == ("X25519", True)
        finally:
            alice.cli("peer", "remove", "carol")


def test_nothing_in_the_shared_volume_pairs_a_paired_container_again(project, alice, bob):
    def credentials():
        return [(host.status()["public_key"], host.status()["psk_id"]) for host in (alice, bob)]

    before = credentials()
    key, token = alice.sh("""export TREEKEY_CONFIG=/run/treekey/other/treekeyd.toml
        treekey init -c $TREEKEY_CONFIG; treekey invite bob --address alice -c $TREEKEY_CONFIG
        rm -r /run/treekey/other""").split()
    alice.sh(f"echo {key} | tee {SHARED}/alice {SHARED}/bob; mkfifo {PIPE}")
    # It offers a token in the pipe, and would take one from it.
    hold = f"exec 3<>{PIPE}; echo {token} >&3; exec sleep 600"
    with project.guest("other", f"--volumes-from={alice.id}", IMAGE, "sh", "-c", hold):
        call("docker", "restart", alice.id, bob.id)
        check_paired_by_invitation(alice, bob)
    assert credentials() == before


@on_its_own
@pytest.mark.parametrize("first", ["alice", "bob"])
def test_either_may_start_first_and_be_stopped_or_killed_while_it_waits(unstarted, first):
    (early,) = unstarted.start(first)
    wait_until_waiting(early)
    call("docker", "stop", "--time", PATIENCE, early.id)
    assert early.inspect()["State"]["ExitCode"] == 0
    call("docker", "start", early.id)
    call("docker", "kill", early.id)
    call("docker", "start", early.id)
    check_paired_by_invitation(*unstarted.start("alice", "bob"))


@on_its_own
def test_a_token_that_was_lost_and_one_that_has_expired_are_replaced(unstarted):
    (alice,) = unstarted.start("alice")
    # What a bob does who is killed before he has stored anything.
    lost = eventually(lambda: alice.sh(f"timeout 10 cat {PIPE}", status=None), "a token")
    assert re.match(TOKEN, lost)
    eventually(alice.answers, "alice")
    token = alice.out("invite", "bob", "--address", "alice", "--expires", "1s")
    unstarted.compose("create", "--no-build", "--no-recreate", "bob")
    unstarted.once("bob", "treekey join alice", input=token)
    alice.wait_for(state="failed")
    call("docker", "kill", alice.id)
    check_paired_by_invitation(*unstarted.start("alice", "bob"))


@pytest.fixture(scope="module")
def earlier(tmp_path_factory):
    """{version: the options that run its Compose file on its treekey-pair}"""
    programs, made = released_bin("0.2"), {}
    with contextlib.ExitStack() as images:
        for version, commit in EARLIER.items():
            folder = tmp_path_factory.mktemp("earlier")
            (folder / "bin").mkdir()
            for name, copy in ("compose.yaml", folder), ("treekey-pair", folder / "bin"):
                text = call("git", "show", f"{commit}:docker/{name}", cwd=ROOT).stdout
                (copy / name).write_text(text)
            steps = [f"FROM {IMAGE}", "COPY bin /usr/local/bin"]
            if version == "0.2":
                copy_with_libraries(programs, folder / "bin")
                steps.append("RUN rmdir /etc/treekey/state")
            for file in (folder / "bin").iterdir():
                file.chmod(0o755)
            (folder / "Dockerfile").write_text("\n".join(steps))
            image = unique("treekeytest")
            call("docker", "build", "--force-rm", "--tag", image, folder)
            images.callback(call, "docker", "rmi", image)
            made[version] = {"file": folder / "compose.yaml", "image": image}
        yield made


def copy_with_libraries(programs, folder):
    """Lets this host's build of the programs run from /usr/local/bin on any Debian."""
    for name in "treekey", "treekeyd":
        libraries = re.findall(r"\s(/\S+) \(", output("ldd", programs / name))
        for library in libraries:
            shutil.copy(library, folder)
        shutil.copy(programs / name, folder / f"{name}.real")
        (loader,) = (os.path.basename(each) for each in libraries if "/ld-" in each)
        run = f'exec "$d/{loader}" --library-path "$d" "$0.real" "$@"'
        (folder / name).write_text(f"#!/bin/sh\nd=/usr/local/bin\n{run}\n")


@on_its_own
@pytest.mark.parametrize(
    ("version", "finished", "own_copy"),
    [
        ("0.2", "both", False),
        ("0.2", "bob", True),
        ("before-invitations", "both", True),
        ("before-invitations", "alice", True),
        ("before-invitations", "neither", False),
    ],
)
def test_volumes_that_an_earlier_image_made_keep_working(
    earlier, unstarted, version, finished, own_copy
):
    project, old = unstarted, earlier[version]
    if finished == "both":
        wait_until_paired(*project.start("alice", "bob", **old))
    else:
        (waiting,) = project.start("bob" if finished == "alice" else "alice", **old)
        wait_until_waiting(waiting)
        call("docker", "stop", waiting.id)
        if finished != "neither":
            eventually(project.start(finished, **old)[0].answers, finished)
    published = project.once("alice", f"cd {SHARED}; grep -H . *").splitlines()
    assert len(published) == (1 if finished == "neither" else 2)

    file = {"file": old["file"]} if own_copy else {}
    alice, bob = project.start("alice", "bob", **file)
    assert alice.inspect()["Config"]["Image"] == bob.inspect()["Config"]["Image"] == IMAGE
    wait_until_paired(alice, bob)
    assert set(published) <= {f"{host.name}:{host.out('pubkey')}" for host in (alice, bob)}
    if (version, finished) == ("0.2", "both"):
        with no_key_lost(alice, bob):
            add_psk(alice, bob)
            renew_psk(alice, bob)


@on_its_own
def test_the_released_compose_file_pairs_new_volumes_by_invitation(earlier, unstarted):
    check_paired_by_invitation(*unstarted.start("alice", "bob", file=earlier["0.2"]["file"]))


@on_its_own
def test_the_pages_compose_secrets_give_a_daemon_its_identity_and_psk(tmp_path):
    page = section("docs/guides/docker.md", "Secrets that the platform mounts")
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
