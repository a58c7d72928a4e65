"""Calibration, the Fourier first stage and the two-scale solve, end to end in the plane."""

import numpy as np
from omegaconf import DictConfig
from torch import Tensor

from torchjet import Junction, solve_jets
from torchjet.scores.query import Score
from torchjet.synthetic import KnownJunction
from torchjet.tangent.calibration import calibrate_center
from torchjet.tangent.fourier import fourier_rays

from .common import default_fit, error_rows, nudged, planar_batch, source
from .table import Rows, Table


def first_stages(score: Score, truth: KnownJunction, sigma: float, offset: float) -> tuple[Tensor, dict[str, Junction]]:
    center, _ = calibrate_center(score, nudged(truth.center, offset * sigma), sigma)
    counts = {"blind count": None, "known count": truth.weights.shape[-1]}
    return center, {name: fourier_rays(score, center, sigma, count) for name, count in counts.items()}


def run(s: DictConfig) -> Rows:
    truth = planar_batch(s)
    (score, points), rows = source(truth, s), []
    for sigma in s.sigmas:
        center, found = first_stages(score, truth, sigma, s.offset)
        rays = {name: (x.directions, x.weights) for name, x in found.items()} | {
            "exact rays": (truth.directions, truth.weights)
        }
        for name, (v, w) in rays.items():
            rows += error_rows(
                solve_jets(score, center, sigma, v, w, fit_center=True, rows="d_optimal"),
                truth,
                method=name,
                sigma=sigma,
            )
        rows += error_rows(
            default_fit(score, points, nudged(truth.center, s.offset * sigma), sigma),
            truth,
            method="default",
            sigma=sigma,
        )
    return rows


def report(table: Table, axes: np.ndarray) -> list[str]:
    lines = []
    for panel, (name, part) in zip(axes, table.by("source"), strict=True):
        part.draw(panel, "sigma", "error", "method")
        panel.set_title(name)
        lines += [
            f"{name}, {method}: solved with the right count {t.solved()}, error {t.quantile('error'):.3g} "
            f"(95% {t.quantile('error', 0.95):.3g}), angle {t.quantile('angle'):.3g}"
            for method, t in part.by("method")
        ]
    return lines
