"""What the calls return."""

import hmac
from dataclasses import dataclass, field


@dataclass(frozen=True, eq=False)
class Key:
    """Python cannot wipe `secret`, so it stays in memory until that is used again."""

    peer: str
    id: str
    secret: bytes = field(repr=False)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Key):
            return NotImplemented
        same_name = (self.peer, self.id) == (other.peer, other.id)
        return same_name and hmac.compare_digest(self.secret, other.secret)

    def __hash__(self) -> int:
        return hash(self.id)


@dataclass(frozen=True)
class PeerStatus:
    """As in `treekey status --json`."""

    name: str
    state: str
    public_key: str
    address: str | None
    role: str
    key_id: str | None
    key_age_ms: int | None
    group: str | None
    post_quantum: bool
    last_error: str | None
    steps: int
    round_trips: int
    agreements: int
    pool: int
    pool_target: int
    unclaimed: int
    bytes_sent: int
    bytes_received: int
    inputs: str | None
    identity_shared: bool
    weak_psk: bool = False
    next_public_key: str | None = None
    psk_id: str | None = None
    next_psk_id: str | None = None
    renewing_psk: bool = False
    lacks_next_identity: bool = False
    config_outdated: bool = False
    change_error: str | None = None
    joining: bool = False
    join_refused: bool = False
    wireguard_key: str | None = None
    wireguard: str | None = None
    wireguard_reason: str | None = None
    last_seen_ms: int | None = None
    key_expires_in_ms: int | None = None
    rotate_ms: int | None = None
    keep_ms: int | None = None
    expired_unclaimed: int = 0


@dataclass(frozen=True)
class RefusedCaller:
    """A host whose handshake failed on an identity. Nothing that it claimed is verified."""

    address: str
    cause: str
    claimed_key: str | None
    calls: int
    age_ms: int


@dataclass(frozen=True)
class SkippedFile:
    """A broken file of peers.d, without which the daemon has started."""

    path: str
    error: str


@dataclass(frozen=True)
class Status:
    version: str
    public_key: str
    denials: int
    peers: list[PeerStatus]
    refused_callers: list[RefusedCaller] = field(default_factory=list)
    skipped_files: list[SkippedFile] = field(default_factory=list)
    next_public_key: str | None = None
    waiting_for: list[str] = field(default_factory=list)
    refused_calls: int = 0
    failed_reloads: int = 0
    reload_error: str | None = None
