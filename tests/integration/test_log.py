"""Which programs contain spdlog. tests/unit/log_test.cpp has the log's behaviour."""

from hosts import BIN


def test_the_daemon_has_spdlog_and_the_library_does_not():
    assert b"spdlog" in (BIN / "treekeyd").read_bytes()
    assert b"spdlog" not in (BIN.parent / "lib/libtreekey.so").read_bytes()
