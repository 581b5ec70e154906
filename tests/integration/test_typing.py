"""What people type: home folders, pasted spaces, misspelt commands, and the Tab key."""

import pwd
import re
import subprocess

import pytest
from hosts import BIN, ROOT, environment, eventually, run, same_key


def test_a_tilde_is_the_home_folder_in_every_path(alice, bob, tmp_path):
    home, elsewhere = alice.folder, tmp_path / "elsewhere"
    elsewhere.mkdir()
    options = {"env": {"HOME": home}, "cwd": elsewhere}
    text = alice.config.read_text().replace('"run"', '"~/run"').replace('"identity', '"~/identity')
    alice.config.write_text(text)
    psk = alice.out("genpsk")
    (home / "given.psk").write_text(psk)
    add = ["peer", "add", "bob", bob.public_key, "--psk-file=~/given.psk"]
    run("treekey", "--config=~/treekeyd.toml", *add, **options)
    bob.add_peer(alice, psk=psk)
    alice.start(**options)
    key = bob.start().get()["key"]

    for arguments, variables in [
        (["--config=~/treekeyd.toml"], {}),
        (["--socket=~/run/control.sock"], {}),
        ([], {"TREEKEY_CONFIG": "~/treekeyd.toml"}),
        ([], {"TREEKEY_SOCKET": "~/run/control.sock"}),
    ]:
        result = run("treekey", "get", *arguments, env={"HOME": home} | variables, cwd=elsewhere)
        assert result.stdout.strip() == key
    alice.spawn("watch", "--out=~/key", **options)
    eventually((home / "key").exists)
    run("treekey", "init", "--config=~/new/treekeyd.toml", **options)
    run("treekeyd", "--check", "--config=~/new/treekeyd.toml", **options)
    run("treekey-etsi", "trial", "~/trial", "alice=a1", "bob=b1", **options)
    run("treekey-etsi", "--check", "--config=~/trial/alice/gateway.toml", **options)
    assert (home / "new/identity.key").exists() and not list(tmp_path.rglob("~"))


def test_a_tilde_may_name_another_users_home(alice):
    alice.config.write_text('identity = "~daemon/absent.key"')
    message = run("treekeyd", "--check", "-c", alice.config, status=2).stderr
    assert f"{pwd.getpwnam('daemon').pw_dir}/absent.key" in message


def test_a_folder_named_tilde_that_the_release_made_keeps_its_keys(paired, tmp_path):
    alice, bob = paired
    key = same_key(alice, bob)
    alice.stop()
    (alice.folder / "~").mkdir()
    (alice.folder / "run").rename(alice.folder / "~/run")
    alice.config.write_text(alice.config.read_text().replace('"run"', '"~/run"'))
    assert alice.start(env={"HOME": tmp_path}).get("--id", key["id"]) == key


@pytest.mark.parametrize("space", ["\u00a0", "\u202f"])
def test_pasted_spaces_and_quoted_values_mean_what_they_show(alice, bob, space):
    pasted = ["pool = '2' # it's \"two\"", 'require_post_quantum = "True"', 'keep = "5 min"']
    pasted += ['machine = { m = "2", rule = "random-walk" }']
    psk = alice.out("genpsk")
    alice.add_peer(bob, *(line.replace(" ", space) for line in pasted), psk=psk)
    bob.add_peer(alice, 'machine = { m = 2, rule = "random-walk" }', psk=psk)
    assert same_key(alice.start(), bob.start()) and alice.status()["pool_target"] == 2


def test_a_no_break_space_in_a_quoted_path_is_kept(alice):
    (alice.folder / "identity.key").rename(alice.folder / 'my"\u00a0key')
    alice.config.write_text('identity\u00a0= "my\\"\u00a0key"')
    assert alice.out("pubkey") == alice.public_key


@pytest.mark.parametrize(
    ("command", "advice"),
    [
        ("treekey gte", 'did you mean "get"?'),
        ("treekey gte bob", 'did you mean "get"?'),
        ("treekey peer ad bob", 'did you mean "add"?'),
        ("treekey get --lable x", 'did you mean "--label"?'),
        ("treekey get --formta=hex", 'did you mean "--format"?'),
        ("treekey frobnicate", 'see "treekey --help"'),
        ("treekey get\u00a0bob", "no-break space"),
        ("treekeyd --chekc", 'did you mean "--check"?'),
        ("treekey-etsi trail", 'did you mean "trial"?'),
        ("treekey init --listen https://host:7002", "is a URL; give only its host and port"),
    ],
)
def test_a_slip_gets_advice_that_fits_it(command, advice, tmp_path):
    variables = {"TREEKEY_CONFIG": tmp_path / "treekeyd.toml"}
    assert advice in run(*command.split(" "), status=2, env=variables).stderr


@pytest.mark.parametrize(
    ("line", "offered"),
    [
        ("ge", "genpsk get"),
        ("get ", "bob"),
        ("get --format ", "base64 hex raw"),
        ("get --format=", "base64 hex raw"),
        ("get --format=h", "hex"),
        ("new --format ", "base64 hex"),
        ("new --format=", "base64 hex"),
        ("get --format=hex ", "bob"),
        ("get --label=", ""),
        ("get --label a:b ", "bob"),
        ("watch --on-expiry ", "bob"),
        ("peer ", "add ensure list remove renew-psk set"),
        ("identity ", "cancel next switch"),
        ("peer set ", "bob"),
        ("peer set bob --no-", "--no-address --no-next --no-psk --no-wireguard"),
        ("peer ensure --dry-run ", "bob"),
        ("peer remove --if-exists ", "bob"),
        ("init --if", "--if-missing"),
        ("peer list ", ""),
        ("access nobod", "nobody"),
    ],
)
def test_completion_offers_what_the_command_takes(paired, line, offered):
    words = ["--config", "=", paired[0].config, *re.findall(r"[=:]|[^ =:]+|(?<= )$", line)]
    script = """source "$1"; shift; COMP_WORDS=("$@") COMP_CWORD=$(($# - 1))
        _treekey "$1" "${COMP_WORDS[-1]#=}" "${COMP_WORDS[-2]}"; echo "${COMPREPLY[*]}" """
    command = ["bash", "-c", script, "", ROOT / "client/cli/completion.bash", BIN / "treekey"]
    result = subprocess.run(command + words, capture_output=True, text=True, env=environment())
    assert (sorted(result.stdout.split()), result.stderr) == (offered.split(), "")
