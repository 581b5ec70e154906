"""A released client under today's access rules."""

import shutil

import pytest
from hosts import released_bin
from users import as_user


@pytest.mark.parametrize(("release", "denied"), [("0.1", 1), ("0.2", 3)])
def test_it_gets_what_is_granted_and_shows_a_denial(guarded, public_folder, release, denied):
    alice, bob = guarded
    alice.grant('users = ["nobody"]\nlabels = ["mine"]')
    alice.bin = shutil.copytree(released_bin(release), public_folder / "released")
    nobody = as_user("nobody")
    direct = ("--socket", alice.socket)
    assert alice.out("get", "--label", "mine", *direct, **nobody) == bob.get("--label=mine")["key"]
    for command in "get", "new", "watch":
        refused = alice.cli(command, status=denied, **nobody)
        assert refused.stdout == "" and "access is denied" in refused.stderr
