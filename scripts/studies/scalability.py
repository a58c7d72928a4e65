"""Does the solve keep full rank up to 20 dimensions and 16 branches, and what do poor rays cost?"""

import time

import numpy as np
from omegaconf import DictConfig

from torchjet import recover, solve_jets
from torchjet.synthetic import random_junction

from .common import error_rows, perturbed
from .table import Rows, Table


def run(s: DictConfig) -> Rows:
    dim, branches = s.shape
    truth = random_junction(dim, branches, batch=(s.seeds,), min_angle=s.min_angle).to(s.device)
    v, w = perturbed(truth, s.level)
    start = time.perf_counter()
    fit = solve_jets(truth.score(), truth.center, s.sigma, v, w, rows="d_optimal").to("cpu")
    seconds, size = (time.perf_counter() - start) / s.seeds, {"unknowns": dim * branches}
    rows = error_rows(fit.to(s.device), truth, method="two-scale", seconds=seconds, **size)
    few = slice(s.default_seeds)
    refined = recover(truth[few].score(), truth.center[few], s.sigma, directions=v[few], weights=w[few])
    return rows + error_rows(refined, truth[few], method="default", **size)


def report(table: Table, axes: np.ndarray) -> list[str]:
    plain = table.where(method="two-scale")
    for panel, (method, part) in zip(axes, table.by("method"), strict=True):
        part.draw(panel, "unknowns", "error", "level")
        panel.set_title(method)
    lines = [
        f"{t.rows[0]['shape']} {level}: error {t.where(method='two-scale').quantile('error'):.3g}, condition "
        f"{t.where(method='two-scale').quantile('condition'):.3g}; default "
        f"{t.where(method='default').quantile('error'):.2g} "
        f"({t.where(method='default').solved()})"
        for _, part in table.by("unknowns")
        for level, t in part.by("level")
    ]
    return [*lines, f"full rank: {plain.solved()}"]
