import base64
import contextlib
import resource
import shutil
import tempfile
from pathlib import Path

import pytest
from hosts import BIN, Host, need_root, pair
from names import Names
from relay import Relay
from users import GuardedHost


@pytest.fixture
def host(tmp_path):
    """Makes hosts. At the end, each one's daemon must stop cleanly."""
    with contextlib.ExitStack() as stack:

        def make(name, **options):
            return stack.enter_context(contextlib.closing(Host(tmp_path, name, **options)))

        yield make


@pytest.fixture
def public_folder():
    """A folder that every user can reach, with the programs in bin/. The test needs root."""
    need_root()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        folder.chmod(0o755)
        (folder / "bin").mkdir()
        for program in "treekey", "treekeyd":
            shutil.copy(BIN / program, folder / "bin")
        yield folder


@pytest.fixture
def many_files():
    """Raises the test's own limit on open files."""
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))


@pytest.fixture
def alice(host):
    return host("alice")


@pytest.fixture
def bob(host):
    return host("bob")


@pytest.fixture
def psk(bob):
    return bob.out("genpsk")


@pytest.fixture
def running(alice, bob):
    """alice and bob, running, with no peers."""
    return alice.start(), bob.start()


@pytest.fixture
def paired(alice, bob):
    """alice and bob, running, with a key."""
    pair(alice, bob)
    return alice, bob


@pytest.fixture
def guarded(public_folder, bob):
    """As `paired`, but other users can call alice's daemon."""
    with contextlib.closing(GuardedHost(public_folder, "alice")) as alice:
        pair(alice, bob)
        yield alice, bob


@pytest.fixture
def by_role(alice, bob):
    """alice and bob, not yet started, as (leader, follower)."""
    return sorted((alice, bob), key=lambda each: base64.b64decode(each.public_key))


@pytest.fixture
def names(tmp_path):
    return Names(tmp_path)


@pytest.fixture
def relay():
    """Makes relays."""
    with contextlib.ExitStack() as stack:

        def make(*arguments, **options):
            return stack.enter_context(contextlib.closing(Relay(*arguments, **options)))

        yield make
