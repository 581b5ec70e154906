"""treekey peer set and peer list."""

import json

import pytest
from changes import psk_id
from hosts import pair, run

# Each becomes the second by: --address new.example --pool 5
LAYOUTS = {
    "table": (
        '# é\n[peers.bob] # site\n  public_key = "KEY"\n  address = "old" # ü\nkeep = "1h"\n',
        '# é\n[peers.bob] # site\n  public_key = "KEY"\n  pool = 5\n'
        '  address = "new.example:7423" # ü\nkeep = "1h"\n',
    ),
    "crlf": (
        '[peers.bob]\r\npublic_key = "KEY"\r\n\r\npool = "1"\r\n',
        '[peers.bob]\r\npublic_key = "KEY"\r\naddress = "new.example:7423"\r\n\r\npool = 5\r\n',
    ),
    "list": (
        '[peers.bob]\naddress = [\n  "a",\n  "b",\n] # two\npublic_key = "KEY"\n'
        "[peers.bob.machine]\nn = 100",
        '[peers.bob]\naddress = "new.example:7423" # two\npublic_key = "KEY"\npool = 5\n'
        "[peers.bob.machine]\nn = 100\n",
    ),
    "dotted": (
        '[peers]\nbob.public_key = "KEY"\nbob.address = "old"\n',
        '[peers]\nbob.public_key = "KEY"\nbob.pool = 5\nbob.address = "new.example:7423"\n',
    ),
    "braces": (
        'peers.bob = { public_key = "KEY", address = "old" } # one\n',
        'peers.bob = { public_key = "KEY", pool = 5, address = "new.example:7423" } # one\n',
    ),
}


def listed(host):
    return {each["name"]: each for each in json.loads(host.out("peer", "list", "--json"))["peers"]}


def files_of(host):
    return {file: file.read_bytes() for file in host.folder.rglob("*") if file.is_file()}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("name", ["treekeyd.toml", "peers.d/site.toml"])
def test_set_changes_only_what_is_named(alice, bob, layout, name):
    before, after = (text.replace("KEY", bob.public_key).encode() for text in LAYOUTS[layout])
    file = alice.folder / name
    file.parent.mkdir(exist_ok=True)
    file.write_bytes(before)
    file.chmod(0o640)
    alice.cli("peer", "set", "bob", "--address", "new.example", "--pool", 5)
    assert file.read_bytes() == after and file.stat().st_mode & 0o777 == 0o640
    entry = listed(alice)["bob"]
    alice.cli("peer", "set", "bob", "--no-address")
    assert listed(alice)["bob"] == entry | {"addresses": []} != entry
    assert file.read_bytes().count(b"#") == before.count(b"#")


def test_a_new_address_or_pool_keeps_the_keys_and_the_psk(alice, bob):
    psk = alice.out("genpsk")
    key, made = pair(alice, bob, psk=psk), bob.new()
    changes = ["--address", "127.0.0.1:9", "--address", bob.address, "--pool", 3]
    said = alice.cli("peer", "set", "bob", *changes, "--psk-file", "-", input=psk).stderr
    assert "has reloaded" in said and "wipes" not in said
    alice.wait_for(address="127.0.0.1:9", pool=3, key_id=key["id"], post_quantum=True)
    assert alice.claim("bob", made) == list(made.values())


@pytest.mark.parametrize("option", ["--psk-file", "--public-key", "--require-post-quantum"])
def test_a_change_that_wipes_the_keys_says_so(paired, host, option):
    alice, bob = paired
    made = bob.new()
    value = {"--psk-file": ["-"], "--public-key": [host("carol").public_key]}.get(option, [])
    said = alice.cli("peer", "set", "bob", option, *value, input=alice.out("genpsk")).stderr
    assert "wipes its keys" in said
    alice.cli("claim", "bob", *made, status=5)


def test_the_advice_in_status_makes_a_link_post_quantum(paired):
    alice, bob = paired
    advice = "treekey peer set bob --next-psk-file FILE"
    assert (advice in alice.out("status")) != alice.status()["post_quantum"]
    psk = alice.out("genpsk")
    for one, other in (alice, bob), (bob, alice):
        one.cli("peer", "set", other.name, "--next-psk-file", "-", input=psk)
    alice.wait_for(post_quantum=True)
    assert advice not in alice.out("status")


def test_a_psk_that_another_peer_uses_is_not_replaced_and_the_remedy_works(alice, bob, host):
    old, new = alice.out("genpsk"), alice.out("genpsk")
    alice.add_peer(bob, psk=old)
    alice.add_peer(host("carol"), 'psk_file = "peers.d/bob.psk"')
    change = ("peer", "set", "bob", "--psk-file", "-")
    remedy = alice.cli(*change, input=new, status=2).stderr.split('"')[1].split()
    alice.cli(*remedy[1:])
    alice.cli(*change, input=new)
    psks = [alice.folder / f"peers.d/{name}.psk" for name in ("carol", "bob")]
    assert [file.read_text().strip() for file in psks] == [old, new]
    assert "peers.d/carol.psk" in alice.peer_file("carol").read_text()


def test_a_refused_set_writes_nothing(alice, bob, host):
    carol = host("carol")
    alice.add_peer(bob, psk=alice.out("genpsk"))
    alice.add_peer(carol)
    before = files_of(alice)
    for arguments, status, cause in [
        (["bob"], 2, "name something to change"),
        (["dave", "--pool", 1], 5, "peer list"),
        (["bob", "--pool", 10_001], 2, "0 to 10000"),
        (["bob", "--pool", "many"], 2, "whole number"),
        (["bob", "--address", "a", "--no-address"], 2, "not both"),
        (["bob", "--address", 'a"\npool = 1'], 2, "not an address"),
        (["bob", "--public-key", carol.public_key], 2, "has that public key already"),
        (["bob", "--public-key", alice.public_key], 2, "this host's own"),
        (["bob", "--pool", 1, "--psk-file", "/dev/null"], 2, "0 bytes"),
    ]:
        assert cause in alice.cli("peer", "set", *arguments, status=status).stderr
    assert (
        "treekey peer set bob" in alice.cli("peer", "add", "bob", bob.public_key, status=2).stderr
    )
    assert files_of(alice) == before


def test_set_writes_through_a_link(alice, bob, tmp_path):
    alice.add_peer(bob)
    target = alice.peer_file("bob").rename(tmp_path / "managed.toml")
    alice.peer_file("bob").symlink_to(target)
    alice.cli("peer", "set", "bob", "--pool", 2)
    assert alice.peer_file("bob").is_symlink() and "pool = 2" in target.read_text()


def test_list_shows_what_add_and_set_wrote_with_no_daemon(alice, bob):
    assert "No peers" in alice.out("peer", "list") and listed(alice) == {}
    psk = alice.out("genpsk")
    options = ["--pool", 7, "--require-post-quantum", "--psk-file", "-", "--address", "b.example"]
    alice.cli("peer", "add", "b.example", bob.public_key, *options, input=psk)
    row = ["b.example", bob.public_key, "yes", "yes", "7", "b.example:7423"]
    assert alice.out("peer", "list").splitlines()[1].split() == row
    alice.cli("peer", "set", "b.example", "--require-post-quantum=false", "--pool", 0)
    assert listed(alice)["b.example"] == {
        "name": "b.example",
        "public_key": bob.public_key,
        "addresses": ["b.example:7423"],
        "psk": True,
        "require_post_quantum": False,
        "pool": 0,
        "next_public_key": None,
        "psk_id": psk_id(psk),
        "psk_fingerprint": psk_id(psk),
        "configured_psk_fingerprint": psk_id(psk),
        "next_psk_id": None,
        "config_outdated": False,
        "invitation": None,
        "wireguard_key": None,
    }
    run("treekeyd", "--check", "-c", alice.config)


@pytest.mark.parametrize("change", ["--address=c.example", "--no-address"])
def test_comments_inside_a_list_are_kept(alice, bob, change):
    listed = 'address = [ # sites\n  "a.example", # office\n  # "b.example",\n] # end'
    alice.add_peer(bob, listed, dial=False)
    alice.cli("peer", "set", "bob", change)
    setting = "" if change == "--no-address" else 'address = "c.example:7423" '
    ending = f'\n# sites\n# office\n# "b.example",\n{setting}# end\n'
    assert alice.peer_file("bob").read_text().endswith(ending)
