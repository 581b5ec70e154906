"""One class for each exit code of the treekey command, and some finer ones."""

from collections.abc import Sequence

from ._values import Key


class Error(Exception):
    """Its message names the cause, and never holds a secret."""

    exit_code = 1
    keys: Sequence[Key] = ()
    """The keys that the call had taken for good before the error. Nobody else can get them."""


class FailedError(Error):
    """Anything that has no class of its own, such as a full store."""


class InvalidError(Error, ValueError):
    """A bad argument or configuration."""

    exit_code = 2


class UnreachableError(Error):
    """The daemon is not running, does not answer, or denies access."""

    exit_code = 3


class DeniedError(UnreachableError):
    """No access rule grants the request."""


class KeyTimeoutError(Error, TimeoutError):
    """No key came in time. A caller who may see the peer's status is told the link's error."""

    exit_code = 4


class NotFoundError(Error, LookupError):
    exit_code = 5


class UnknownPeerError(NotFoundError):
    """The daemon has no peer of that name."""


class UnknownKeyError(NotFoundError):
    """The key was never stored, has expired, or was claimed already."""


class WrongLabelError(NotFoundError):
    """The key exists under another label, and is still there."""


def is_from_system(error: OSError) -> bool:
    """False for an error that a signal handler of the application made, such as TimeoutError()."""
    return error.errno is not None


def attach_keys(error: BaseException, keys: list[Key]) -> None:
    """Lets the caller save the keys of a call that ends in any exception, the application's too."""
    if keys:
        vars(error)["keys"] = keys  # setattr() could fail, as on a frozen dataclass
