"""equalize and nist, on files as people save them."""

import json
import random
import struct

import pytest
from lab_program import ROOT, error, result, run

VECTORS = json.loads((ROOT / "tests/data/equalization.json").read_text())
WEIGHTS = [8, 8, -8, 3, -1, 0]


def npy(kind, data, order="False"):
    header = f"{{'descr': '{kind}', 'fortran_order': {order}, 'shape': (2, 3), }}\n".encode()
    return b"\x93NUMPY\x01\x00" + struct.pack("<H", len(header)) + header + data


@pytest.mark.parametrize("case", VECTORS, ids=lambda case: case["name"])
def test_equalize_gives_the_vectors(case):
    found = result(f"equalize --l {case['l']}", stdin=json.dumps(case["weights"]).encode())
    for field in ("equalized", "kept", "secret"):
        assert found[field] == case[field]


@pytest.mark.parametrize(
    "content",
    [
        b"8,8,-8,\r\n3,-1,0\r\n",
        b"# run 1\n+8\t8;-8\n\n3 -1 0",
        b"[ 8\n, 8\n, -8\n, 3\n, -1\n, 0\n]",
        b"8,8,-8,3,,\n-1,0,,,,\n,,,,,\n",
        b"[8, 8, -8; 3, -1, 0]",
        b"[[ 8  8 -8]\n [ 3 -1  0]]",
        b"array([[8, 8, -8], [3, -1, 0]], shape=(2, 3), dtype=int8)",
        b"[np.int64(8), np.int64(8), np.int64(-8), np.int64(3), np.int64(-1), np.int64(0)]",
        b"[8. 8. -8. 3.000000000000000000e+00 -1.0 -0.]",
        "8 8 \u22128\u00a03 -1 0".encode("utf-16"),
        npy("|i1", struct.pack("6b", *WEIGHTS)),
        npy("<i8", struct.pack("<6q", *WEIGHTS)),
        npy("<f8", struct.pack("<6d", *WEIGHTS)),
    ],
)
def test_equalize_reads_each_form_and_reports_an_empty_secret(content, tmp_path):
    (tmp_path / "w").write_bytes(content)
    out, _ = run("equalize --l 8", tmp_path / "w")
    assert "weights (6): 8 8 -8 3 -1 0\nequalized (6): -8 8 -7 3 -1 0\n" in out
    assert "secret: empty" in out


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "holds 0 weights"),
        (b"1\n9", 'line 2: "9" is not a whole number from -8 to 8'),
        (b"1 2.5", '"2.5" is not a whole number'),
        (b"1 nan", '"nan" is not a whole number'),
        (b"1 two", '"two" is not a number'),
        (b"[1 2 ... 3]", "NumPy left weights out"),
        (b"1,,2", 'a cell before "2" is empty'),
        (b"1,0;2,0", "decimal commas"),
        (b"1,(2),3", "(2) is ambiguous"),
        (b"1,#DIV/0!,3", "spreadsheet's error"),
        (b"[1, 2", "never closed"),
        (npy("<i8", bytes(40)), "cut short"),
        (npy("<i8", bytes(48), order="True"), "not supported"),
    ],
)
def test_equalize_names_what_is_wrong(content, cause):
    assert cause in error("equalize", stdin=content)


def test_equalize_takes_up_to_65536_weights():
    assert len(result("equalize", stdin=b"1 -1 " * 32768)["equalized"]) == 65536
    assert "give 1 to 65536" in error("equalize", stdin=b"1 " * 65537)


def test_a_missing_file_is_named(tmp_path):
    assert "absent: No such file" in error("nist", tmp_path / "absent")


def test_nist_reads_text_and_bytes_alike():
    data = random.Random(1).randbytes(4000)
    text = "\r\n".join(f"{byte:08b}" for byte in data)
    expected = result("nist", stdin=data)
    assert expected["bits"] == 32000
    for encoding in ("ascii", "utf-8-sig", "utf-16"):
        assert result("nist -", stdin=text.encode(encoding)) == expected


def test_nist_names_its_tests_as_the_reference_does_and_says_which_do_not_apply():
    rows = (ROOT / "tests/data/sp800-22.tsv").read_text().splitlines()[1:]
    found = result("nist", stdin=b"01" * 100)
    assert set(found["p_values"]) == {row.split("\t")[1] for row in rows}
    assert found["p_values"]["Frequency"] == [1]
    assert found["p_values"]["Rank"] == []
    verdicts = [found["tests"][name]["result"] for name in ("Frequency", "Runs", "Rank")]
    assert verdicts == ["pass", "fail", "not applicable"]


def test_nist_judges_many_streams_by_proportion_and_uniformity():
    data = random.Random(1).randbytes(128 * 90) + bytes(128 * 10 + 1)
    found = result("nist --bits 1024", stdin=data)
    assert (found["streams"], found["unused_bits"]) == (100, 8)
    assert len(found["p_values"]["CumulativeSums"]) == 200
    frequency = found["tests"]["Frequency"]
    assert frequency["result"] == "fail"
    assert frequency["checks"][0]["proportion"] <= 0.9
    assert 0 <= frequency["checks"][0]["uniformity"] <= 1
    assert "of 100 streams pass, uniformity p =" in run("nist --streams 100", stdin=data)[0]


def test_nist_refuses_other_text_unless_told_it_is_binary():
    dump = b"0110\ndeadbeef" * 20
    assert 'line 2: "d" is not 0 or 1' in error("nist", stdin=dump)
    assert result("nist --format binary", stdin=dump)["bits"] == 8 * len(dump)


def test_nist_refuses_too_few_bits():
    assert "too short for any test" in error("nist")
    assert "too few for 3 × 100" in error("nist --streams 3 --bits 100", stdin=b"01" * 100)
