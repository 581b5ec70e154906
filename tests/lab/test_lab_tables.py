"""Tables of steps, against a tree parity machine that shares no code with treekey."""

import io

import numpy as np
import pandas as pd
import pytest
from lab_program import error, result, run


def synchronize(seed, k=3, bound=4, n=40, inputs=(-1, 1), rule="hebbian", zero=1):
    """The textbook procedure. Returns the table and the weights that both sides end with."""
    random = np.random.default_rng(seed)
    sides = random.integers(-bound, bound + 1, (2, k, n))
    rows = []
    while not np.array_equal(*sides):
        x = random.choice(inputs, (k, n))
        fields = (sides * x).sum(axis=2)
        hidden = np.where(fields == 0, zero, np.sign(fields))
        first, second = hidden.prod(axis=1)
        rows.append([*x.flat, first, second])
        if first == second:
            direction = {"hebbian": first, "anti-hebbian": -first, "random-walk": 1}[rule]
            moves = direction * (hidden == first)[:, :, None] * x
            sides = np.clip(sides + moves, -bound, bound)
    return np.array(rows), sides[0].ravel().tolist()


TABLE, WEIGHTS = synchronize(1)
NAMES = [f"x{unit + 1}_{i + 1}" for unit in range(3) for i in range(40)] + ["leader", "follower"]
SORTED_BY_NAME = pd.DataFrame(TABLE, columns=NAMES).sort_index(axis="columns")


def written(write):
    file = io.BytesIO()
    write(file)
    return file.getvalue()


def csv(table):
    return written(lambda file: np.savetxt(file, table, "%g", ","))


def npy(table):
    return written(lambda file: np.save(file, table))


@pytest.mark.parametrize(
    ("options", "machine"),
    [
        ("--l 4", {}),
        ("--l 4 --zero-field -1", {"zero": -1}),
        ("--l 3 --k 4 --zero-field=-1", {"zero": -1, "k": 4, "bound": 3}),
        ("--l 4 --rule random-walk", {"rule": "random-walk"}),
        ("--l 3 --rule anti-hebbian", {"rule": "anti-hebbian", "bound": 3, "n": 100}),
        ("", {"bound": 8, "inputs": range(-2, 3)}),
    ],
)
def test_the_best_guess_is_the_weights_of_another_implementation(options, machine):
    # A rare run withstands the listener, so one of five may.
    right = 0
    for seed in range(5):
        table, weights = synchronize(seed, **machine)
        right += result(f"eavesdrop {options}", stdin=npy(table))["weights"] == weights
    assert right >= 4


@pytest.mark.parametrize("attack", ["geometric", "majority", "genetic"])
def test_the_published_attacks_give_their_best_machine(attack):
    line = f"eavesdrop --l 2 --zero-field -1 --attack {attack} --machines 1000"
    runs = [synchronize(seed, bound=2, n=100, zero=-1) for seed in range(5)]
    assert sum(result(line, stdin=npy(table))["weights"] == last for table, last in runs) >= 3


@pytest.mark.parametrize(
    "content",
    [
        csv(TABLE),
        b"My run\r\n\r\n" + csv(TABLE).replace(b",", b";").replace(b"\n", b";\r\n"),
        csv(TABLE).decode().replace(",", "\t").replace("-", "\u2212").encode("utf-16"),
        written(lambda file: np.savetxt(file, TABLE, header="1 2 3")),
        written(pd.DataFrame(TABLE).to_csv),
        written(lambda file: pd.DataFrame(TABLE).to_csv(file, index=False, quoting=1)),
        written(lambda file: pd.DataFrame(TABLE).add_prefix("x").rename_axis("step").to_csv(file)),
        written(SORTED_BY_NAME.to_csv),
        written(SORTED_BY_NAME.rename_axis("step").to_csv),
        written(lambda file: SORTED_BY_NAME.to_csv(file, index=False)),
        npy(TABLE.astype("i1")),
        npy(np.asfortranarray(TABLE, ">f4")),
    ],
    ids=lambda content: repr(content[:12]),
)
def test_each_form_of_a_table_gives_the_same_guess(content):
    found = result("eavesdrop --l 4", stdin=content)
    assert found["weights"] == WEIGHTS and 58 <= found["predicted"] <= found["outputs"] == 64
    assert [found[name] for name in ("k", "l", "m", "n", "steps")] == [3, 4, 1, 40, len(TABLE)]


def test_the_text_has_a_line_for_each_unit_and_goes_into_equalize():
    out, err = run("eavesdrop --l 4", stdin=csv(TABLE))
    assert np.loadtxt(io.StringIO(out)).tolist() == np.reshape(WEIGHTS, (3, 40)).tolist()
    assert "of the last 64 outputs" in err and "warning" not in err
    expected = result("equalize --l 4", stdin=str(WEIGHTS).encode())
    assert result("equalize --l 4", stdin=out.encode()) == expected


@pytest.mark.parametrize("options", ["--l 8", "--l 4 --k 2", "--l 4 --rule random-walk"])
def test_a_guess_for_the_wrong_machine_draws_a_warning(options):
    assert "this guess may be wrong" in run(f"eavesdrop {options}", stdin=csv(TABLE))[1]


def changed(row, column, value):
    table = TABLE.astype(float)
    table[row, column] = value
    return table


@pytest.mark.parametrize(
    ("options", "content", "cause"),
    [
        ("", csv(changed(4, -1, 0)), "line 5: an output is 0"),
        ("", npy(changed(4, -2, 3)), "row 5: an output is 3"),
        ("", csv(changed(0, 7, 0.5)), "line 1: the input 0.5 is not a whole number"),
        ("", npy(changed(2, 7, np.nan)), "row 3: the input nan"),
        ("", csv(changed(2, 7, 9)), "reach ±9, and must not exceed L=8"),
        ("--m 1", csv(changed(2, 7, 2)), "raise --m"),
        ("", b"l" + csv(TABLE), "line 1, cell 1"),
        ("", csv(TABLE[:3]) + b"1,,1,1\n", "line 4, cell 2"),
        ("", csv(TABLE[:3]) + b"1,-1,1,1\n", "line 4 has 4 numbers, and the rows before it"),
        ("", csv(np.c_[TABLE[:, :-2] > 0, TABLE[:, -2:]]), "if 0 stands for -1"),
        ("", csv(TABLE[:, 1:]), "119 inputs before its two outputs"),
        ("--n 60", csv(TABLE), "do not make 3 units of 60"),
        ("--batch 4", csv(TABLE[:9]), "9 steps do not make whole batches of 4"),
        ("", npy(TABLE.ravel()), "two dimensions"),
        ("", npy(TABLE[:, -2:]), "row 1 has 2 numbers"),
        ("", npy(TABLE[:0]), "not a transcript or a table"),
        ("--zero-field 0", csv(TABLE), "choose 1 or -1"),
        ("--l 4", b"treekey-lab transcript 1\n", "names its own machine"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_eavesdrop_names_what_is_wrong_with_a_table(options, content, cause):
    assert cause in error(f"eavesdrop {options}", stdin=content)


@pytest.mark.parametrize("options", ["", "--batch 12", "--k 2 --l 5 --m 1 --rule random-walk"])
def test_simulate_records_a_run_that_eavesdrop_recovers(options, tmp_path):
    for name in ("run.csv", "run.npy"):
        simulated = result(f"simulate --runs 1 {options} --record {tmp_path / name}")
        found = result(f"eavesdrop {options}", tmp_path / name)
        assert found["weights"] == simulated["weights"]
        assert found["steps"] == simulated["steps"]["mean"]
    frame = pd.read_csv(tmp_path / "run.csv")
    assert frame.to_numpy().tolist() == np.load(tmp_path / "run.npy").tolist()
    assert list(frame)[59:61] == ["x1_60", "x2_1"] and list(frame)[-2:] == ["leader", "follower"]


def test_recording_changes_no_figure_and_ends_with_the_weights(tmp_path):
    out = run("simulate --runs 5 --record", tmp_path / "run.csv")[0]
    assert out.startswith(run("simulate --runs 5")[0])
    assert out.endswith("weights:\n" + run("eavesdrop", tmp_path / "run.csv")[0])


def test_simulate_writes_no_table_that_it_cannot_stand_for(tmp_path):
    assert "leave out --components" in error("simulate --components 2 --record", tmp_path / "run")
    line = "simulate --rule anti-hebbian --l 20 --m 1 --n 30 --record"
    assert "did not converge" in error(line, tmp_path / "run", status=1)
    assert not (tmp_path / "run").exists()
