"""Finding the daemon's socket, as the treekey command does."""

import ctypes
import json
import os
import pwd
import re
import sys
from pathlib import Path

from ._errors import InvalidError, is_from_system

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

_DEFAULT_CONFIG = "/etc/treekey/treekeyd.toml"
_DEFAULT_FOLDER = "/run/treekey"
_SOCKET_NAME = "control.sock"
_AT_SECURE = 23  # of getauxval(3)
# The value is a string of any of TOML's kinds, or else the rest of the line, which TOML refuses.
_RUNTIME_DIR = re.compile(
    r"""^\s*["']?runtime_dir["']?\s*=\s*(("{3}|'{3})[\s\S]*?\2|"(?:\\.|[^"\\])*"|'[^']*'|.*)""",
    re.MULTILINE,
)


def find_socket(named: str | os.PathLike[str] | None) -> Path:
    if socket := named or _variable("TREEKEY_SOCKET"):
        return _expand(socket)
    config = _variable("TREEKEY_CONFIG")
    try:
        return _socket_of(_expand(config or _DEFAULT_CONFIG))
    except (OSError, ValueError, TypeError) as error:
        if isinstance(error, OSError) and not is_from_system(error):
            raise
        if not config:
            return Path(_DEFAULT_FOLDER, _SOCKET_NAME)
        raise InvalidError(
            f"cannot read {config} ({error}); correct TREEKEY_CONFIG, or set TREEKEY_SOCKET"
        ) from None


def _is_privileged() -> bool:
    """Whether the process was started setuid, setgid or with file capabilities."""
    return bool(ctypes.CDLL(None).getauxval(ctypes.c_ulong(_AT_SECURE)))


def _variable(name: str) -> str | None:
    """As secure_getenv(3). A privileged program's caller could point it at their own daemon."""
    return None if _is_privileged() else os.environ.get(name)


def _expand(path: str | os.PathLike[str], folder: Path = Path()) -> Path:
    literal = folder / path
    return (literal if os.path.lexists(literal) else folder / _expand_home(path)).absolute()


def _expand_home(path: str | os.PathLike[str]) -> Path:
    parts = Path(path).parts
    if parts[:1] != ("~",) or not _is_privileged():
        return Path(os.path.expanduser(path))
    try:
        return Path(pwd.getpwuid(os.geteuid()).pw_dir, *parts[1:])
    except KeyError:
        raise InvalidError(f"this user has no home folder for {path}; give the full path") from None


def _socket_of(config: Path) -> Path:
    content = config.read_bytes()
    text = content.decode(json.detect_encoding(content)).replace("\u200b", " ")
    # Only this setting is parsed, since the daemon accepts more than strict TOML in the others.
    if setting := _RUNTIME_DIR.search(text.replace("\r", "\n")):
        folder = tomllib.loads(f"folder = {setting[1]}")["folder"]
        return _expand(folder.strip(), config.parent) / _SOCKET_NAME
    return Path(_DEFAULT_FOLDER, _SOCKET_NAME)
