import json

import numpy as np
import pytest

from torchjet import load_junctions
from torchjet.cli import main
from torchjet.synthetic import planar_junction


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    points = planar_junction("regular_y").sample(3000, 0.02).numpy() - [3, 4]
    np.savetxt("y.csv", points, delimiter=",", header="x,y", comments="")
    np.save("few.npy", points[:100:3])
    return lambda line: (main(line.split()), *capsys.readouterr())


def test_a_file_alone_gives_a_table_and_every_output(run, tmp_path):
    code, out, _ = run("recover y.csv --json out/y.json --csv y-out.csv --plot y.png")
    assert code == 0
    assert "3,000 rows used" in out and "columns x, y" in out and "3 branches" in out
    assert load_junctions("out/y.json").center[0].tolist() == pytest.approx([-3, -4], abs=0.02)
    assert len((tmp_path / "y-out.csv").read_text().splitlines()) == 4
    assert (tmp_path / "y.png").read_bytes()[1:4] == b"PNG"


@pytest.mark.parametrize("extra", ["", "--no-refine --sigma 0.15", "--branches 3"])
def test_json_to_standard_output_is_all_that_is_printed(run, extra):
    code, out, err = run(f"recover y.csv --center -3,-4 --json - {extra}")
    assert (code, err) == (0, "")
    assert len(json.loads(out)["junctions"][0]["branches"]) == 3


def test_nothing_found_and_nothing_solved_are_said(run):
    assert run("recover few.npy")[0] == 0
    assert "too few points" in run("recover few.npy")[1]
    code, out, _ = run("recover y.csv --center 900,900")
    assert code == 1 and "Too few points near the centre" in out


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("recover gone.csv", "no such file"),
        ("recover gone.ckpt --sigma 1", "no such file"),
        ("recover y.csv --center 1,2,3", "2 coordinates"),
        ("recover y.csv --center a,b", "expected numbers"),
        ("recover y.csv --center nan,0", "finite"),
        ("recover y.csv --sigma 0", "positive"),
        ("recover y.csv --columns x,q", "no column 'q'"),
        ("recover y.csv --branches 3", "need --center"),
        ("recover y.csv --plot y.gif", "must end in"),
        ("recover y.csv --csv y.csv", "different files"),
        ("recover y.csv --device nowhere", "not an available device"),
        ("frobnicate", "invalid choice"),
    ],
)
def test_bad_input_is_one_line(run, line, message):
    code, out, err = run(line)
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert message in err


def test_demo(run, tmp_path):
    code, out, _ = run("demo")
    assert code == 0 and out.count(": ok") == 4
    assert (tmp_path / "torchjet-demo.png").stat().st_size > 10_000
