"""The transcripts and the bare protocol of 0.1's treekey-lab, with today's."""

import json
import subprocess

import pytest
from hosts import BIN, PATIENCE, released_bin, run


def exchange(listener_bin, caller_bin, options, transcript):
    """Returns the caller's JSON, once the listener has printed the same secret."""
    command = [listener_bin / "treekey-lab", "listen", "127.0.0.1:0", *options]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, text=True, **pipes) as listener:
        try:
            port = int(listener.stderr.readline().rsplit(":", 1)[1])
            call = ("connect", f"127.0.0.1:{port}", *options, "--record", transcript, "--json")
            fields = json.loads(run("treekey-lab", *call, bin=caller_bin).stdout)
            assert listener.communicate(timeout=PATIENCE)[0].strip() == fields["secret"]
        finally:
            listener.kill()
    assert listener.returncode == 0 and len(fields["secret"]) == 128
    return fields


# With a seed the release always records the same exchange, and these yield to the attacks.
@pytest.mark.parametrize("options", ["", "--batch 8", "--rule random-walk"])
def test_todays_eavesdrop_breaks_a_released_transcript(options, tmp_path):
    transcript = tmp_path / "exchange.bin"
    fields = exchange(
        released_bin("0.1"), released_bin("0.1"), f"--seed 1 {options}".split(), transcript
    )
    assert transcript.read_bytes().startswith(b"treekey-lab transcript 1\n")
    assert run("treekey-lab", "eavesdrop", transcript).stdout.strip() == fields["secret"]


@pytest.mark.parametrize("options", ["", "--batch 32", "--rule random-walk"])
def test_listen_and_connect_agree_across_versions(options, tmp_path):
    released = exchange(BIN, released_bin("0.1"), options.split(), tmp_path / "released.bin")
    today = exchange(released_bin("0.1"), BIN, options.split(), tmp_path / "today.bin")
    assert {name: type(today.get(name)) for name in released} == {
        name: type(value) for name, value in released.items()
    }
