import csv

import pytest
from studies import population
from studies.runner import STUDIES, run_study


@pytest.mark.parametrize("name", [name for name in STUDIES if name != "learned_scaleup"])
def test_quick_studies_write_their_results(name, tmp_path):
    assert run_study(name, True, tmp_path, "cpu").endswith(".csv and .png")
    assert len(list(csv.DictReader((tmp_path / f"{name}.csv").read_text().splitlines()))) > 1
    assert (tmp_path / f"{name}.png").stat().st_size > 5000


def test_a_study_resumes_from_its_finished_cells(tmp_path, monkeypatch):
    whole, run, calls = run_study("population", True, tmp_path, "cpu"), population.run, []
    monkeypatch.setattr(population, "run", lambda settings: calls.append(settings) or run(settings))
    next((tmp_path / "population").iterdir()).unlink()
    assert run_study("population", True, tmp_path, "cpu") == whole
    assert len(calls) == 1
    assert float(whole.split()[1]) == pytest.approx(1, abs=0.03)
