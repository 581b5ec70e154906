"""Two hosts with one identity, as after a paired VM is cloned."""

import shutil

from hosts import PATIENCE, eventually, same_key

SHARED = "two hosts share this"


def clone(original, host, with_store):
    """`with_store` gives it the keys too, as a copy of a running host has them."""
    copy = host("copy", bin=original.bin)
    shutil.rmtree(copy.folder)
    left_out = shutil.ignore_patterns("*.sock" if with_store else "run")
    shutil.copytree(original.folder, copy.folder, ignore=left_out)
    copy.config.write_text(copy.config.read_text().replace(original.address, copy.address))
    return copy


def link_spoke(hub, spoke):
    hub.add_peer(spoke, dial=False)
    spoke.add_peer(hub)
    return same_key(hub.start(), spoke.start())


def check_the_original_keeps_the_link(hub, original, copy):
    hub.wait_for(identity_shared=True)
    copy.wait_for(state="failed")
    key = same_key(hub, original)
    for _ in range(3):
        sent = copy.status()["bytes_sent"]
        eventually(lambda sent=sent: copy.status()["bytes_sent"] > sent, "the copy to call again")
    assert same_key(hub, original) == key
    made = hub.new("--count", 20)
    assert original.claim(hub.name, made) == list(made.values())
    assert hub.out("rotate", "--timeout", PATIENCE) == same_key(hub, original)["id"]
    assert SHARED in hub.status()["last_error"] and hub.log.count(SHARED) == 1
    metric = f'treekey_peer_identity_shared{{peer="{original.name}"}} 1\n'
    assert metric in hub.out("status", "--prometheus")
    assert "two hosts share" in copy.status()["last_error"] and "two hosts share" in copy.log
