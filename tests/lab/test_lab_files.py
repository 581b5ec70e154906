"""equalize, nist and reconcile, on files as people save them."""

import io
import json
import math
import random
import struct

import numpy as np
import pandas as pd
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
        b"sep=;\r\n8;8;-8\r\n3;-1;0\r\n",
        b'"sep=|"\nw1|w2|w3\n8|8|-8\n3|-1|0',
        b"Weights of side A\n\nw1,w2,w3\n8,8,-8\n3,-1,0\n",
        b"Run 3 of 2026-05-01,,\n,,\nK,2,\n8,8,-8\n3,-1,0\n",
        b'"Weights, run 3"\n-----\n8 8 -8\n3 -1 0',
        b"w[0]\tw[1]\tw[2]\n8\t8\t-8\n3\t-1\t0",
        b"```csv\n8,8,-8\n3,-1,0\n```\n",
        b'"V1" "V2" "V3"\n"1" 8 8 -8\n"2" 3 -1 0',
        b"unit,0,1,2\n1,8,8,-8\n3,3,-1,0",
        b" [1]  8  8 -8  3\n [5] -1  0",
        b"array([8, 8, -8], dtype=int8)\narray([3, -1, 0])",
        b"weight\n8\n8\n-8\n3\n-1\n0",
        b"Side A:\n[[8, 8, -8],\n [3, -1, 0]]",
        b'"","V1","V2","V3"\n"1",8,8,-8\n"2",3,-1,0',
        b'"V1","V2","V3"\n"1",8,8,-8\n"2",3,-1,0',
        b"unit,w1,w2,w3\nfirst,8,8,-8\nsecond,3,-1,0",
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
        (npy("<c8", bytes(48)), "not supported"),
        (npy("<f2", struct.pack("<6e", 1, 2.5, 0, 0, 0, 0)), "weight 2 is 2.5"),
        (npy(">u8", b"\xff" * 48), "weight 1 is 1.8"),
        (npy("<f4", struct.pack("<6f", *[math.nan] * 6)), "weight 1 is nan"),
        (b"0,1,2\n3,4,5", "line 1 counts from 0, so it could be a header or weights"),
        (b"unit,w1,w2\n0,4,5\n1,6,7", "could be an index or weights"),
        (b"5,O,2\n1,2,3", 'line 1 could be a title or weights, as it has "O"'),
        (b"O,5,2\n1,2,3", "could be a title or weights"),
        (b"w = 3 -8\n4 5 6", "could be a title or weights"),
        (b"weights: 3\n4\n5", "could be a title or weights"),
        (b"Weights of Alice\n0 1 2\n5 -2 1", "line 2 counts from 0"),
        (b"NA\n1\n2", '"NA" is not a number'),
        (b"Title\n\nw1,w2\n1,2\n3,x", 'line 5: "x" is not a number'),
        (b"w1,w2\n5,2\n3\n4,4", "line 3 has 1 cells and line 2 has 2"),
        (b"w1,w2,w3\n5,2,\n3,4,", 'line 2: the cell under "w3" is empty'),
        (b"Title\nw1,w2,remark\n5,2,fine\n3,4,good", 'line 3: "fine" is not a number'),
        (b"Weights, side A\n0,1,2\n3,4,5", "line 2 counts from 0"),
        (b",0,1\n0,5,2\n1,3,#N/A", 'line 3: "#N/A" is a spreadsheet\'s error'),
        (b"sep=;\n5,0\n3,0", "decimal commas"),
        (b"w1,w2\n", '"w1" is not a number'),
    ],
)
def test_equalize_names_what_is_wrong(content, cause):
    assert cause in error("equalize", stdin=content)


def weights_in(content, options=""):
    return [int(w) for w in run(f"equalize {options}", stdin=content)[0].split("\n")[0].split()[2:]]


def saved(array, **options):
    file = io.BytesIO()
    np.lib.format.write_array(file, array, **options)
    return file.getvalue()


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("kind", ["i1", "i2", "i4", "i8", "u1", "u8", "f2", "f4", "f8", "g"])
def test_equalize_reads_what_numpy_saves(order, kind):
    values = np.arange(24).reshape(2, 3, 4) - (0 if kind[0] == "u" else 12)
    array = values.astype(np.dtype(kind).newbyteorder(order))
    for content in (saved(array), saved(np.asfortranarray(array)), saved(array, version=(2, 0))):
        assert weights_in(content, "--l 23") == values.ravel().tolist()


def test_equalize_reads_the_long_doubles_of_any_computer():
    def fields(w):
        power = abs(w).bit_length() - 1
        return (0, 0) if w == 0 else ((w < 0) << 15 | 16383 + power, abs(w) << 63 - power)

    parts = [fields(w) for w in WEIGHTS]
    x87 = [(top << 64 | digits).to_bytes(10, "little") for top, digits in parts]
    ieee = [(top << 112 | digits % 2**63 << 49).to_bytes(16, "big") for top, digits in parts]
    assert weights_in(npy("<f12", b"".join(w + b"\xa5" * 2 for w in x87))) == WEIGHTS
    assert weights_in(npy("<f16", b"".join(w + b"\xa5" * 6 for w in x87))) == WEIGHTS
    assert weights_in(npy(">f16", b"".join(ieee))) == WEIGHTS


@pytest.mark.parametrize("shape", [(3, 60), (2, 4), (1, 5), (180, 1), (3, 1)])
def test_equalize_reads_what_pandas_saves(shape):
    values = np.random.default_rng(1).integers(-8, 9, shape)
    table = pd.DataFrame(values)
    texts = [
        table.to_csv(),
        table.astype(float).to_csv(sep=";"),
        table.to_string(),
        table.add_prefix("w").to_csv(),
        table.add_prefix("w").to_csv(index=False),
        table.rename(index="unit {}".format).to_csv(),
    ]
    if shape[1] > 9:  # where the header counts beyond any weight
        texts += [
            table.to_csv(index=False),
            table.add_prefix("w").to_string(),
            table.rename_axis("unit").to_csv(),
        ]
    for text in texts:
        assert weights_in(text.encode()) == values.ravel().tolist(), text


@pytest.mark.parametrize(
    ("content", "option", "weights"),
    [
        (b"0,1,2\n3,4,5", "--header", [3, 4, 5]),
        (b"0,1,2\n3,4,5", "--no-header", [0, 1, 2, 3, 4, 5]),
        (b"a,b\n0,4\n1,5", "--index", [4, 5]),
        (b"a,b\n0,4\n1,5", "--no-index", [0, 4, 1, 5]),
        (b"a,b\n0,4\n1,5", "--header --index", [4, 5]),
        (b"w1,w2\n0,4\n1,5", "", [0, 4, 1, 5]),
        (b"\t1\n\t-2\n\t3", "", [1, -2, 3]),
        (b"Weights of Alice\n0 1 2\n5 -2 1", "--header", [5, -2, 1]),
        (b"Weights for L = 8\n5 2 1 1\n3 4 1 1", "--header", [5, 2, 1, 1, 3, 4, 1, 1]),
        (b"Title\n0\n5", "--header", [5]),
        (b"\t1\n5", "", [1, 5]),
    ],
)
def test_the_user_settles_what_could_be_a_label(content, option, weights):
    assert weights_in(content, option) == weights


@pytest.mark.parametrize(
    ("content", "count", "note"),
    [
        (b"0\n5\n-8", 3, "line 1 could be a header"),
        (b"1,2,3\n4,5,6", 6, "line 1 could be a header"),
        (b"0,5\n1,7", 4, "could be an index"),
        (b"w2,w1\n5,7", 2, 'as they stand, with "w2" before "w1"'),
        (b"Title\n5,7", 2, 'line 1 is left out as a title or header: "Title"'),
    ],
)
def test_equalize_says_what_it_took_for_weights_and_what_not(content, count, note):
    out, err = run("equalize", stdin=content)
    assert out.startswith(f"weights ({count})")
    assert note in err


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


PACKED = np.frombuffer(random.Random(1).randbytes(500), np.uint8)
BITS = np.unpackbits(PACKED)
SIGNS = 2 * BITS.astype(int) - 1


@pytest.mark.parametrize(
    "array",
    [
        *(BITS.astype(kind) for kind in ("u1", "?", "<i8", ">i4", "f4", "f8")),
        SIGNS,
        BITS.reshape(40, 100),
        np.asfortranarray(BITS.reshape(40, 100)),
        PACKED,
    ],
)
def test_nist_reads_the_bits_in_a_npy_file(array):
    assert result("nist", stdin=saved(array)) == result("nist", stdin=PACKED.tobytes())


@pytest.mark.parametrize("kind", ["i1", "<i2", "<i4", "<i8", "<f4", "<f8"])
@pytest.mark.parametrize("values", [BITS, SIGNS])
def test_nist_reads_a_raw_array_with_a_number_for_each_bit_and_says_so(values, kind):
    content = values.astype(kind).tobytes()
    out, err = run("nist --json", stdin=content)
    assert json.loads(out) == result("nist", stdin=PACKED.tobytes())
    assert "read as one bit; --format binary" in err
    assert result("nist --format binary", stdin=content)["bits"] == 8 * len(content)


def test_nist_takes_a_file_of_zeros_for_packed_bytes():
    assert result("nist", stdin=bytes(500))["bits"] == 4000


def test_nist_names_an_array_that_holds_no_bits():
    assert "packed bytes as uint8" in error("nist", stdin=saved(PACKED.astype(int)))
    assert "packed bytes as uint8" in error("nist", stdin=saved(np.array([0, 1, -1] * 50)))
    assert "cut short" in error("nist", stdin=saved(BITS)[:-1])


@pytest.mark.parametrize("command", ["nist", "equalize", "eavesdrop"])
def test_a_npz_file_is_named(command):
    archive = io.BytesIO()
    np.savez(archive, BITS)
    assert "such as .npz" in error(command, stdin=archive.getvalue())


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


@pytest.fixture
def sides(tmp_path):
    """Two files of 256 bits that differ in three."""
    number = random.Random(1).getrandbits(256)
    (tmp_path / "a").write_bytes(number.to_bytes(32, "big"))
    (tmp_path / "b").write_text(f"{number ^ (1 | 1 << 99 | 1 << 200):0256b}\r\n", "utf-16")
    return tmp_path / "a", tmp_path / "b"


def test_reconcile_gives_both_sides_one_string_under_a_warning(sides):
    out, err = run("reconcile", *sides)
    found = result("reconcile", *reversed(sides))
    assert out == found["result"] + "\n"
    assert len(out.strip()) == 256 and set(out.strip()) == set("01")
    assert (found["error_rate"], found["padding_bits"]) == (3 / 256, 5)
    assert found["steps"]["mean"] > 0
    assert err.startswith("warning: only about") and "Do not use the result as a key" in err
    assert run("reconcile --seed 2", *sides)[0] != out


def test_reconcile_leaves_equal_strings_as_they_are(sides):
    out, err = run("reconcile -", sides[1], stdin=sides[1].read_bytes())
    assert out.strip() == sides[1].read_text("utf-16").strip()
    assert "256.0 bits of entropy are left in these 256 bits" in err


def test_reconcile_reads_an_array_of_bits(sides):
    bits = np.unpackbits(np.frombuffer(sides[0].read_bytes(), np.uint8))
    expected = result("reconcile", *sides)
    for content in (saved(bits.astype(bool)), bits.tobytes()):
        assert result("reconcile -", sides[1], stdin=content) == expected


def test_reconcile_names_what_is_wrong_with_its_files(sides):
    assert "has 256 bits and - has 4; cut them" in error("reconcile", sides[0], "-", stdin=b"0110")
    assert "standard input: it holds no bits" in error("reconcile -", sides[0])
    assert "give two files" in error("reconcile", sides[0])
    assert "only one of them" in error("reconcile - -")
    assert "leave out --bits" in error("reconcile --bits 256", *sides)
