"""The check that keeps the includes running one way."""

import subprocess

import pytest
from hosts import ROOT


@pytest.mark.parametrize(
    ("file", "included", "allowed"),
    [
        ("common/crypto/a.cpp", "common/util/b.hpp", True),
        ("daemon/store/a.cpp", "common/net/b.hpp", True),
        ("daemon/engine/peer/a.cpp", "daemon/engine/link/b.hpp", True),
        ("daemon/engine/link/a.cpp", "daemon/engine/peer/b.hpp", False),
        ("daemon/engine/peer/a.cpp", "daemon/engine/control/b.hpp", False),
        ("daemon/store/a.cpp", "daemon/engine/link/b.hpp", False),
        ("common/util/a.cpp", "common/crypto/b.hpp", False),
        ("lab/attacks/a.hpp", "lab/experiments/b.hpp", False),
        ("lab/attacks/a.hpp", "lab/nist/b.hpp", False),
        ("client/cli/a.cpp", "daemon/store/b.hpp", False),
        ("common/unplaced/a.cpp", "common/util/b.hpp", False),
    ],
)
def test_a_part_may_include_only_what_is_to_its_right(tmp_path, file, included, allowed):
    for folder in ("common", "daemon", "client", "lab", file.rsplit("/", 1)[0]):
        (tmp_path / folder).mkdir(parents=True, exist_ok=True)
    (tmp_path / file).write_text(f'#include "{included}"\n')
    result = subprocess.run([ROOT / "scripts/layers", tmp_path], capture_output=True, text=True)
    assert (result.returncode, file in result.stdout) == ((0, False) if allowed else (1, True))
