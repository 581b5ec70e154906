"""Keys from the local treekeyd."""

from ._client import Client
from ._errors import (
    DeniedError,
    Error,
    FailedError,
    InvalidError,
    KeyTimeoutError,
    NotFoundError,
    UnknownKeyError,
    UnknownPeerError,
    UnreachableError,
    WrongLabelError,
)
from ._values import Key, PeerStatus, RefusedCaller, SkippedFile, Status

__version__ = "0.3.0"
__all__ = [
    "Client",
    "DeniedError",
    "Error",
    "FailedError",
    "InvalidError",
    "Key",
    "KeyTimeoutError",
    "NotFoundError",
    "PeerStatus",
    "RefusedCaller",
    "SkippedFile",
    "Status",
    "UnknownKeyError",
    "UnknownPeerError",
    "UnreachableError",
    "WrongLabelError",
]
