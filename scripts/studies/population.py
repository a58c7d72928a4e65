"""Is the two-scale remainder of first order in sigma?"""

import numpy as np
from omegaconf import DictConfig

from torchjet import recover, solve_jets
from torchjet.synthetic import random_junction

from .common import error_rows, nudged
from .table import Rows, Table, log_slope


def run(s: DictConfig) -> Rows:
    truth = random_junction(s.dim, s.branches, batch=(s.seeds,), min_angle=s.min_angle).to(s.device)
    score, biased, rows = truth.score(), s.center == "biased", []
    for sigma in s.sigmas:
        center = nudged(truth.center, biased * s.bias * sigma**2)
        fit = solve_jets(
            score, center, sigma, truth.directions, truth.weights, ratio=s.ratio, fit_center=biased, rows="d_optimal"
        )
        rows += error_rows(fit, truth, method="two-scale", sigma=sigma)
        if not biased and s.ratio == 2 and sigma >= 0.02:
            rows += error_rows(recover(score, nudged(truth.center, sigma), sigma), truth, method="default", sigma=sigma)
    for item in range(s.seeds):
        own = [row for row in rows if row["item"] == item and row["method"] == "two-scale"][-s.fitted_scales :]
        x, y = (np.array([row[name] for row in own]) for name in ("sigma", "error"))
        own[-1] |= {"exponent": float(log_slope(x, y)), "r2": float(np.corrcoef(np.log(x), np.log(y))[0, 1] ** 2)}
    return rows


def report(table: Table, axes: np.ndarray) -> list[str]:
    plain = table.where(method="two-scale")
    plain.draw(axes[0], "sigma", "error", "center")
    table.draw(axes[1], "sigma", "error", "method")
    low, middle, high = (plain.quantile("exponent", q) for q in (0.05, 0.5, 0.95))
    lines = [
        f"exponent {middle:.3f} (5% {low:.3f}, 95% {high:.3f}), R^2 {plain.quantile('r2'):.4f}, {len(plain['r2'])} fits"
    ]
    return lines + [
        f"{name} error at sigma 0.04: {t.quantile('error'):.2g} ({t.solved()})"
        for name, t in table.where(sigma=0.04).by("method")
    ]
