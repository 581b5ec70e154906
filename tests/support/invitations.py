"""The steps of joining by invitation, and the checks that a token leaves no trace."""

import base64
import json

import model_math
import tokens
from changes import client, holds, psk_id, wait_until_linked
from hosts import PATIENCE

REFUSED = "has expired, was used or was replaced"


def invite(inviter, name, *arguments, address=None, **options):
    """Returns the token, whose only address is on loopback."""
    address = address or inviter.address
    result = inviter.cli("invite", name, "--address", address, *arguments, **options)
    (token,) = result.stdout.splitlines()
    assert not reveals(result.stderr, token)
    return token


def join(joiner, token, *arguments, timeout=PATIENCE, **options):
    result = joiner.cli("join", *arguments, "--timeout", timeout, input=token, **options)
    assert not reveals(result.stdout + result.stderr, token)
    assert result.returncode == 0 or result.stdout == ""
    return result


def enrol(inviter, joiner, *arguments):
    """Pairs two running hosts, and returns the token. `arguments` go to both commands."""
    token = invite(inviter, joiner.name, *arguments)
    join(joiner, token, inviter.name, *arguments)
    check_joined(inviter, joiner, token)
    return token


def suggesting(name, token):
    """The token as a host of that name would have made it."""
    return tokens.altered(token, name=name.encode())


class Temporary:
    """What derives from a token. The private identity and the PSK are in base64."""

    def __init__(self, token):
        fields = tokens.decode(token)
        key = model_math.invitation_key(fields.secret, fields.public_key)
        self.id = model_math.invitation_id(key).hex()
        self.identity = base64.b64encode(model_math.temporary_identity(key)).decode()
        self.psk = base64.b64encode(model_math.temporary_psk(key)).decode()


def reveals(content, token):
    """Whether text or bytes have the token's secret, or even six bytes of it in hexadecimal."""
    content = content.encode() if isinstance(content, str) else content
    secret, lower = tokens.decode(token).secret, content.lower()
    pieces = (secret[start : start + 6].hex().encode() for start in range(len(secret) - 5))
    return holds(content, base64.b64encode(secret).decode()) or any(p in lower for p in pieces)


def files_of(host):
    """{path: content} of all that outlives a reboot."""
    files = (file for file in host.folder.rglob("*") if host.socket.parent not in file.parents)
    return {file: file.read_bytes() for file in files if file.is_file()}


def traces_of(host):
    """The content of the host's log, its files and its key store."""
    stored = [file.read_bytes() for file in host.socket.parent.glob("keys.db*")]
    return b"\n".join([host.log.encode(), *files_of(host).values(), *stored])


def check_joined(inviter, joiner, token):
    """Both hosts have a key under their real credentials, and nothing that came from the token."""
    wait_until_linked(inviter, joiner)
    temporary, shared = Temporary(token), set()
    for one, other in (inviter, joiner), (joiner, inviter):
        with client(one) as calls:
            (peer,) = calls.status(other.name).peers
            shared.add((calls.get_by_id(other.name, peer.key_id).secret, peer.psk_id))
        assert peer.public_key == other.public_key and peer.post_quantum
        assert peer.psk_id not in (None, psk_id(temporary.psk))
        assert not (peer.joining or peer.join_refused or peer.config_outdated)
        traces = traces_of(one)
        assert not reveals(traces, token)
        assert not holds(traces, temporary.identity) and not holds(traces, temporary.psk)
    assert len(shared) == 1


def peers_listed(host):
    return [peer["name"] for peer in json.loads(host.out("peer", "list", "--json"))["peers"]]
