"""The released client under today's access rules."""

import shutil

from hosts import released_bin
from users import as_user


def test_it_gets_what_is_granted_and_shows_a_denial(guarded, public_folder):
    alice, bob = guarded
    alice.grant('users = ["nobody"]\nlabels = ["mine"]')
    alice.bin = shutil.copytree(released_bin(), public_folder / "released")
    nobody = as_user("nobody")
    direct = ("--socket", alice.socket)
    assert alice.out("get", "--label", "mine", *direct, **nobody) == bob.get("--label=mine")["key"]
    for command in "get", "new", "watch":
        refused = alice.cli(command, status=1, **nobody)
        assert refused.stdout == "" and "access is denied" in refused.stderr
