"""Secrets that a platform mounts, files of another user, and a restricted OpenSSL."""

import contextlib
import shutil
import subprocess

import pytest
from hosts import Host, run, same_key

NOBODY = {"user": "nobody", "group": "nogroup", "extra_groups": []}


def mount_secrets(host, folder, mode):
    """Moves them to a folder laid out as Kubernetes does it, with links to a hidden one."""
    (folder / "..2026").mkdir(parents=True)
    (folder / "..data").symlink_to("..2026")
    for file, name in (host.config, "identity.key"), (host.peer_file("bob"), "peers.d/bob.psk"):
        moved = (host.folder / name).rename(folder / "..2026" / name.split("/")[-1])
        moved.chmod(mode)
        (folder / moved.name).symlink_to(f"..data/{moved.name}")
        file.write_text(file.read_text().replace(f'"{name}"', f'"{folder / moved.name}"'))


@pytest.mark.parametrize("mode", [0o440, 0o444])
def test_a_mounted_secret_needs_secrets_dir_and_the_refusal_says_so(alice, bob, tmp_path, mode):
    psk = alice.out("genpsk")
    alice.add_peer(bob, psk=psk)
    bob.add_peer(alice, psk=psk)
    mount_secrets(alice, tmp_path / "secrets", mode)
    assert "secrets_dir" in run("treekeyd", "-c", alice.config, status=2).stderr
    alice.configure(f'secrets_dir = "{tmp_path}/secrets/"')
    assert alice.out("pubkey") == alice.public_key
    assert same_key(alice.start(), bob.start())
    alice.cli("reload")


@pytest.mark.parametrize("path", ["secrets/../open.key", "secrets/link", "secrets2/open.key"])
def test_secrets_dir_covers_nothing_outside_it(alice, path):
    for name in "secrets", "secrets2":
        (alice.folder / name).mkdir()
    (alice.folder / "identity.key").chmod(0o444)
    for name in "open.key", "secrets2/open.key":
        shutil.copy(alice.folder / "identity.key", alice.folder / name)
    (alice.folder / "secrets/link").symlink_to("../open.key")
    alice.config.write_text(f'identity = "{path}"\nsecrets_dir = "secrets"')
    assert "open to other users" in run("treekeyd", "-c", alice.config, status=2).stderr


@pytest.mark.parametrize("own_folder", [True, False], ids=["files", "folder"])
def test_after_a_run_as_root_the_refusal_names_what_root_owns_and_a_remedy_that_works(
    public_folder, own_folder
):
    with contextlib.closing(Host(public_folder, "alice", bin=public_folder / "bin")) as alice:
        folder = alice.socket.parent
        if own_folder:
            folder.mkdir()
        subprocess.run(["chown", "-R", "nobody", alice.folder], check=True)
        alice.start().stop()
        message = run("treekeyd", "-c", alice.config, bin=alice.bin, status=1, **NOBODY).stderr
        assert f"{folder / 'lock' if own_folder else folder} belongs to root" in message
        subprocess.run(["sh", "-ec", message.split("run: sudo ")[1]], check=True)
        alice.start(**NOBODY)


def test_an_identity_of_another_user_is_named_with_its_owner(public_folder):
    with contextlib.closing(Host(public_folder, "alice", bin=public_folder / "bin")) as alice:
        message = run("treekeyd", "-c", alice.config, bin=alice.bin, status=2, **NOBODY).stderr
        assert "identity.key" in message and "belongs to root" in message


def test_an_openssl_without_ed25519_is_blamed_and_the_identity_is_not(alice, tmp_path):
    (tmp_path / "openssl.cnf").write_text(
        "openssl_conf = init\n[init]\nalg_section = algorithms\n"
        "[algorithms]\ndefault_properties = fips=yes\n"
    )
    options = {"env": {"OPENSSL_CONF": tmp_path / "openssl.cnf"}, "status": None}
    for result in (
        run("treekeyd", "-c", alice.config, **options),
        alice.cli("pubkey", **options),
        run("treekey", "init", "-c", tmp_path / "new/treekeyd.toml", **options),
    ):
        assert result.returncode != 0 and "OpenSSL offers no Ed25519 (unsupported" in result.stderr
        assert "PEM" not in result.stderr and "treekey init" not in result.stderr
    assert not (tmp_path / "new").exists()
