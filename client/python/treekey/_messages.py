"""The messages of control.proto, to and from this package's types.

Code from protoc suits only some versions of the runtime, so the classes are made from a descriptor,
in a pool of their own. After a change to the file, run this in the project's root:

    protoc -Iproto --descriptor_set_out=client/python/treekey/control.desc control.proto
"""

import base64
import re
import uuid
from importlib import resources
from typing import Any

from google.protobuf import descriptor_pb2, message_factory

from . import _errors as errors
from ._values import Key, PeerStatus, RefusedCaller, SkippedFile, Status

Message = Any

_descriptor = (resources.files(__name__.rpartition(".")[0]) / "control.desc").read_bytes()
_classes = message_factory.GetMessages(
    descriptor_pb2.FileDescriptorSet.FromString(_descriptor).file
)
Request: Any = _classes["treekey.v1.Request"]
Reply: Any = _classes["treekey.v1.Reply"]

_ERRORS = {
    2: errors.InvalidError,
    3: errors.UnreachableError,
    4: errors.KeyTimeoutError,
    5: errors.UnknownPeerError,
    6: errors.UnknownKeyError,
    7: errors.WrongLabelError,
    8: errors.DeniedError,
}


def encode_request(peer: str, **fields: object) -> Message:
    if not re.fullmatch(r"[\w.-]{0,64}", peer, re.ASCII):
        raise errors.UnknownPeerError('no peer can have such a name; "treekey status" lists them')
    return Request(peer=peer, **fields)


def encode_label(label: str | bytes) -> bytes:
    encoded = label.encode(errors="surrogateescape") if isinstance(label, str) else label
    if len(encoded) > 255:
        raise errors.InvalidError(f"the label has {len(encoded)} bytes; use at most 255")
    return encoded


def encode_use(label: str | bytes, bits: int) -> dict[str, object]:
    if bits not in range(64, 8193, 8):
        raise errors.InvalidError(
            f"a key cannot have {bits!r} bits; choose a multiple of 8 from 64 to 8192"
        )
    return {"label": encode_label(label), "bits": bits}


def check_count(count: int) -> None:
    if not 1 <= count <= 100_000:
        raise errors.InvalidError(f"a request cannot be for {count} keys; ask for 1 to 100000")


def encode_id(text: str | uuid.UUID) -> bytes:
    try:
        return uuid.UUID(str(text).strip()).bytes
    except ValueError:
        # The text is not repeated: what gets passed in place of an ID is usually the key.
        message = "a key ID is a UUID such as 7d1f0c52-9b3e-4a86-b1c4-5e2a9f60d378"
        raise errors.InvalidError(message) from None


def decode_failure(failure: Message) -> errors.Error:
    return _ERRORS.get(failure.code, errors.FailedError)(failure.message)


def decode_keys(reply: Message) -> list[Key]:
    return [Key(reply.peer, str(uuid.UUID(bytes=each.id)), each.key) for each in reply.keys]


def decode_status(frames: list[Message]) -> Status:
    parts = [frame.status for frame in frames]
    peers = [_decode_peer(peer) for part in parts for peer in part.peers]
    return Status(
        version=parts[-1].version,
        public_key=base64.b64encode(parts[-1].public_key).decode(),
        denials=parts[-1].denials,
        peers=peers,
        refused_callers=[_decode_caller(each) for part in parts for each in part.refused_callers],
        skipped_files=[
            SkippedFile(file.path, file.error) for part in parts for file in part.skipped_files
        ],
        next_public_key=base64.b64encode(parts[-1].next_public_key).decode() or None,
        waiting_for=[peer.name for peer in peers if peer.lacks_next_identity],
        refused_calls=sum(part.refused_calls for part in parts),
        failed_reloads=sum(part.failed_reloads for part in parts),
        reload_error="".join(part.reload_error for part in parts) or None,
    )


def _decode_caller(report: Message) -> RefusedCaller:
    return RefusedCaller(
        address=report.address,
        cause="unknown_key" if report.public_key else "rejected_this_host",
        claimed_key=base64.b64encode(report.public_key).decode() or None,
        calls=report.calls,
        age_ms=report.age_ms,
    )


def _decode_peer(report: Message) -> PeerStatus:
    return PeerStatus(
        name=report.name,
        state=report.state,
        public_key=base64.b64encode(report.public_key).decode(),
        address=report.address or None,
        role="leader" if report.leader else "follower",
        key_id=str(uuid.UUID(bytes=report.key_id)) if report.key_id else None,
        key_age_ms=report.key_age_ms if report.key_id else None,
        group=report.group or None,
        post_quantum=report.post_quantum,
        last_error=report.last_error or None,
        steps=report.steps,
        round_trips=report.round_trips,
        agreements=report.agreements,
        pool=report.pool,
        pool_target=report.pool_target,
        unclaimed=report.unclaimed,
        bytes_sent=report.bytes_sent,
        bytes_received=report.bytes_received,
        inputs=report.inputs or None,
        identity_shared=report.identity_shared,
        weak_psk=report.weak_psk,
        next_public_key=base64.b64encode(report.next_public_key).decode() or None,
        psk_id=report.psk_id or None,
        next_psk_id=report.next_psk_id or None,
        renewing_psk=report.renewing_psk,
        lacks_next_identity=report.lacks_next_identity,
        config_outdated=report.config_outdated,
        change_error=report.change_error or None,
        joining=report.joining,
        join_refused=report.join_refused,
        wireguard_key=report.wireguard_key or None,
        wireguard=report.wireguard or None,
        wireguard_reason=report.wireguard_reason or None,
        last_seen_ms=report.last_seen_ms if report.HasField("last_seen_ms") else None,
        key_expires_in_ms=report.key_expires_in_ms or None,
        rotate_ms=report.rotate_ms or None,
        keep_ms=report.keep_ms or None,
        expired_unclaimed=report.expired_unclaimed,
    )
