"""scripts/suites/armhf builds the programs, and gives qemu their libraries in QEMU_LD_PREFIX."""

import pytest
from hosts import ROOT


@pytest.fixture
def arm_bin(request, tmp_path):
    """A folder of commands that run the armhf programs. Parametrize it to name another CPU."""
    cpu = getattr(request, "param", "cortex-a7")
    folder = tmp_path / "armhf"
    folder.mkdir()
    for program in (ROOT / "build-armhf/bin").iterdir():
        command = folder / program.name
        command.write_text(f'#!/bin/sh\nexec qemu-arm -cpu {cpu} "{program}" "$@"\n')
        command.chmod(0o755)
    return folder
