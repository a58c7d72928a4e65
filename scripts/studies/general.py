"""The multistart first stage and the two-scale solve, end to end in three to five dimensions."""

import numpy as np
from omegaconf import DictConfig

from torchjet import solve_jets
from torchjet.synthetic import random_junction
from torchjet.tangent.multistart import multistart_rays

from . import planar
from .common import default_fit, error_rows, nudged, source
from .table import Rows, Table


def run(s: DictConfig) -> Rows:
    truth = random_junction(s.dim, s.branches, batch=(s.seeds,)).to(s.device)
    (score, points), rows = source(truth, s), []
    for sigma in s.sigmas:
        rough = nudged(truth.center, s.offset * sigma)
        found = multistart_rays(score, rough, sigma, s.branches)
        rays = {"known count": (found.directions, found.weights), "exact rays": (truth.directions, truth.weights)}
        for name, (v, w) in rays.items():
            fit = solve_jets(score, found.center, sigma, v, w, fit_center=True, rows="d_optimal")
            rows += error_rows(fit, truth, method=name, sigma=sigma)
        rows += error_rows(default_fit(score, points, rough, sigma), truth, method="default", sigma=sigma)
    return rows


def report(table: Table, axes: np.ndarray) -> list[str]:
    widest = table.where(source="kde", method="known count", sigma=table["sigma"].max())
    by_dim = ", ".join(f"D = {dim}: {t.quantile('error'):.3g}" for dim, t in widest.by("dim"))
    return [*planar.report(table, axes), f"kde, known count, at the largest sigma: {by_dim}"]
