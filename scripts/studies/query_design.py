"""Which scalar rows amplify response noise least?"""

import numpy as np
from omegaconf import DictConfig

from torchjet.jets.rows import ROW_DESIGNS
from torchjet.synthetic import random_junction

from .common import noisy_default, noisy_inverse
from .table import Rows, Table, rows_of


def run(s: DictConfig) -> Rows:
    truth = random_junction(s.dim, s.branches, batch=(s.seeds,), min_angle=s.min_angle).to(s.device)
    rows = rows_of(design="default", multiple=2, error=noisy_default(truth, s.noise, s.default_sigma))
    for design in ROW_DESIGNS:
        for multiple in s.multiples:
            rows += rows_of(
                design=design, multiple=multiple, **noisy_inverse(truth, s.noise, s.reach, multiple, design)
            )
    return rows


def report(table: Table, axes: np.ndarray) -> list[str]:
    table.draw(axes[0], "multiple", "error", "design", "linear")
    table.draw(axes[1], "multiple", "singular_value", "design", "linear")
    twice = dict(table.where(multiple=2).by("design"))
    lines = [
        f"{name}: error {t.quantile('error'):.3g} (95% {t.quantile('error', 0.95):.3g}), "
        f"singular value {t.quantile('singular_value'):.3g}, condition {t.quantile('condition'):.3g}"
        for name, t in twice.items()
    ]
    return [
        *lines,
        f"random / D-optimal: {twice['random'].quantile('error') / twice['d_optimal'].quantile('error'):.3g}",
    ]
