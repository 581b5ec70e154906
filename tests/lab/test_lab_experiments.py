"""The command line, and the commands that simulate."""

import csv
import math
import os
import pty
import subprocess
from xml.etree import ElementTree

import pytest
from lab_program import command, error, result, run

COMMANDS = (
    "equalize simulate nist attack entropy reconcile listen connect eavesdrop sweep paper".split()
)
NEVER_CONVERGES = "--rule anti-hebbian --l 20 --m 1 --n 30"


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


@pytest.mark.parametrize("name", COMMANDS)
def test_each_command_has_an_example(name):
    assert f"treekey-lab {name}" in run(f"{name} --help")[0].split("Example:")[1]


def test_version():
    assert run("--version")[0].startswith("treekey-lab 0.")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "name a command"),
        ("simulat", "simulat"),
        ("simulate --l 64", "from 1 to 63"),
        ("simulate --l 2", "m cannot exceed l"),
        ("simulate --runs 0", "--runs is"),
        ("simulate --seed -1", "--seed"),
        ("simulate --batch 1025", "from 1 to 1024"),
        ("simulate --rule hebian", "choose hebbian"),
        ("attack --attack brute", "choose simple"),
        ("attack --machines 1000000 --n 4096 --runs 1", "lower --machines"),
        ("attack --attack bayes --k 16 --l 63 --n 4096", "limit is 1024 MiB; lower --l or --n"),
        ("attack --attack bayes --machines 1000000 --n 4096", "lower --machines to"),
        ("attack --attack bayes --l 32 --n 1024 --components 16", "lower --components"),
        ("sweep --attack bayes --l 3,63 --n 4096", "L=63"),
        ("simulate --components 17", "from 1 to 16"),
        ("simulate --components 6 --n 4096", "73728 weights"),
        ("sweep --components 2", "--components"),
        ("reconcile", "--bits 999 --error-rate 0.03"),
        ("reconcile --bits 99 --error-rate 3", "like 0.03 or 3%"),
        ("reconcile --bits 99 --error-rate nan", "from 0 to 0.5"),
        ("reconcile --bits 99 --error-rate 0,03", "like 0.03"),
        ("reconcile --bits 99 --error-rate 1% --weight-bits 7", "from 1 to 6"),
        ("reconcile --bits 36865 --error-rate 1%", "take 1 to 36864"),
        ("entropy --n 10", "raise --n"),
        ("paper", "--out"),
    ],
)
def test_bad_usage_exits_2_and_names_the_cause(line, cause):
    assert cause in error(line)


@pytest.mark.parametrize(
    "line",
    [
        "simulate",
        "simulate --components 3",
        "attack --attack genetic --machines 8 --batch 4",
        "attack --attack bayes --machines 4 --k 6 --l 4",
        "attack --attack bayes --passes 1 --components 2 --batch 4",
        "reconcile --bits 500 --error-rate 0.02",
    ],
)
def test_the_seed_alone_fixes_the_result(line):
    one = result(f"{line} --runs 50 --seed 5 --threads 1")
    assert one == result(f"{line} --runs 50 --seed 5 --threads 3")
    assert one["steps"] != result(f"{line} --runs 50 --seed 6")["steps"]


def test_simulate_reports_steps_and_histograms():
    found = result("simulate --runs 200")
    assert 350 < found["steps"]["median"] < 480 < found["steps"]["p99"]
    before, after = found["histogram_before"], found["histogram_after"]
    assert found["extreme_share"] == pytest.approx(before[0] + before[16])
    assert found["max_deviation_after"] == pytest.approx(max(abs(p - 1 / 17) for p in after))
    assert 680 < found["formula_bits"] < 720
    assert "share of weights at ±L: 0.2" in run("simulate --runs 200")[0]


def test_runs_that_do_not_converge_are_counted():
    assert result(f"simulate --runs 1 {NEVER_CONVERGES}")["not_converged"] == 1
    assert "1 did not converge" in run(f"attack --runs 1 {NEVER_CONVERGES}")[0]
    assert "none of the 1 runs converged" in error(f"entropy --runs 1 {NEVER_CONVERGES}", status=1)


def test_no_success_is_reported_as_an_upper_bound():
    out, _ = run("attack --attack simple --l 16 --runs 10")
    assert "0 of 10 runs, at most 30.85%" in out


def test_one_guess_of_the_bayes_listener_wins_nearly_every_run():
    found = result("attack --attack bayes")
    assert (found["runs"], found["machines"], found["passes"]) == (1000, 1, 8)
    assert found["recovered"] == found["first_guess"] >= 960


def test_reconcile_reports_what_it_disclosed_and_what_is_left():
    found = result("reconcile --bits 1000 --error-rate 5% --runs 200")
    least = -1000 * (0.05 * math.log2(0.05) + 0.95 * math.log2(0.95))
    assert found["disclosed_bits"] == found["steps"]["mean"] == pytest.approx(174, abs=22)
    assert found["efficiency"] == pytest.approx(found["disclosed_bits"] / least)
    assert found["cascade_left"] == pytest.approx(1000 - 1.2 * least)
    assert 2 < found["entropy_left"] < 20
    assert (
        "8 zeros to fill the machine" in run("reconcile --bits 1000 --error-rate .05 --runs 1")[0]
    )
    assert result("reconcile --bits 1000 --error-rate 0 --runs 1")["efficiency"] is None


def test_progress_shows_on_a_terminal():
    terminal, its_other_end = pty.openpty()
    with subprocess.Popen(command("simulate --runs 100000 --threads 1"), stderr=its_other_end) as p:
        os.close(its_other_end)
        shown = os.read(terminal, 100)
        p.kill()
    os.close(terminal)
    assert b"simulating: " in shown


def test_equalization_removes_entropy_and_the_hash_adds_none():
    found = result("entropy --runs 200")
    blocks = {name: phase["block"] for name, phase in found["phases"].items()}
    assert 165 < blocks["learned"]["min"] < blocks["learned"]["shannon"] < 256
    assert 46 < blocks["equalized"]["min"] < 54
    assert blocks["hashed"]["min"] <= blocks["kept"]["min"]
    assert any("independent" in text for text in found["assumptions"])


def test_sweep_covers_the_grid_as_csv_and_a_plot(tmp_path):
    folder = tmp_path / "it's new"
    line = "sweep --l 3,5 --rule hebbian,random-walk --runs 10 --machines 8 --out"
    assert run(line, folder)[0] == (folder / "sweep.csv").read_text()
    grid = rows(folder / "sweep.csv")
    assert [row["l"] + row["rule"][0] for row in grid] == ["3h", "5h", "3r", "5r"]
    for row in grid:
        best = max(int(row[name]) for name in ("simple", "geometric", "majority", "genetic"))
        assert float(row["best_rate"]) == best / 10
    assert "random-walk" in "".join(ElementTree.parse(folder / "sweep.svg").getroot().itertext())


def test_the_columns_of_bayes_follow_all_others():
    line = "sweep --l 3 --runs 10 --machines 8"
    usual, note = run(line)
    assert "--attack all" in note
    header, row = run(f"{line} --attack all")[0].splitlines()
    assert header == usual.splitlines()[0] + ",bayes,bayes_first_guess"
    assert row.split(",")[12:16] == usual.splitlines()[1].split(",")[12:16]
    assert int(row.split(",")[-2]) >= 8
    header, row = run(f"sweep --runs 1 --attack bayes,simple {NEVER_CONVERGES}")[0].splitlines()
    assert row == "3,20,1,30,anti-hebbian,1,100,1,0" + "," * (header.count(",") - 8)


def test_a_missing_gnuplot_is_named_before_the_work(tmp_path):
    assert "gnuplot-nox" in error("paper --out", tmp_path, status=1, env={"PATH": str(tmp_path)})


def test_paper_shows_that_the_hash_makes_the_tests_pass(tmp_path):
    run("paper --runs 100 --out", tmp_path)
    page = (tmp_path / "index.html").read_text()
    assert page.count("<svg") == 2
    assert "0.961" in page  # the paper's first p-value
    assert len(rows(tmp_path / "distribution.csv")) == 3 * 17
    table = rows(tmp_path / "nist.csv")

    def failures(stream):
        own = (row for row in table if row["stream"] == stream)
        return len({(row["m"], row["test"]) for row in own if row["result"] == "fail"})

    # Of 45 verdicts on good data, more than 5 fail for fewer than one seed in 10,000.
    assert min(failures("before"), failures("equalized")) >= 24
    assert max(failures("hashed"), failures("after")) <= 5
