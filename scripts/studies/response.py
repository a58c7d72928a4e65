"""Matched responses against subtracting an estimated tangent score, as the rays get worse."""

import numpy as np
from omegaconf import DictConfig

from torchjet import Junction, recover
from torchjet.jets.response import design_matrix, matched_response, naive_response
from torchjet.jets.rows import candidate_queries
from torchjet.measures import errors
from torchjet.scores.query import Field

from .common import PERTURBATIONS, jets_from, perturbed, picked_rows, planar_batch, source
from .table import Rows, Table, rows_of


def run(s: DictConfig) -> Rows:
    truth = planar_batch(s)
    (score, points), z, rows = source(truth, s), candidate_queries(truth.directions), []
    picks, one = picked_rows(design_matrix(z, truth.directions, truth.weights)), truth.weights[:, 0] * 0 + 1
    for level, (turn, _) in PERTURBATIONS.items():
        v, w = perturbed(truth, level)
        if points is None:
            refined = recover(score, truth.center, s.default_sigma, directions=v, weights=w)
        else:
            refined = Junction.cat(
                [recover(p, c[None], directions=d) for p, c, d in zip(points, truth.center, v, strict=True)]
            )
        rows += rows_of(level=level, default=errors(refined, truth).jet)
        for sigma in s.sigmas:
            field = Field.around(score, truth.center, sigma * one)
            responses = {
                "matched": matched_response(field, z, 2 * one),
                "naive": naive_response(field, z, v, w),
                "exact_f0": naive_response(field, z, truth.directions, truth.weights),
            }
            error = {
                name: errors(jets_from(design_matrix(z, v, w), y, picks, truth.center, v, w), truth).jet
                for name, y in responses.items()
            }
            rows += rows_of(
                level=level, direction_rms=turn, sigma=sigma, **error, ratio=error["naive"] / error["matched"]
            )
    return rows


def report(table: Table, axes: np.ndarray) -> list[str]:
    table.draw(axes[0], "direction_rms", "ratio", "source", "linear")
    table.where(source="population").draw(axes[1], "sigma", "ratio", "level")
    finest = table.where(source="population", level="strong", sigma=table["sigma"].min())
    lines = [
        f"{name}, {level}: naive / matched {t.quantile('ratio'):.3g} "
        f"[{t.quantile('ratio', 0.25):.3g}, {t.quantile('ratio', 0.75):.3g}]; "
        f"matched error {t.quantile('matched'):.3g}, default {t.quantile('default'):.2g}"
        for name, part in table.by("source")
        for level, t in part.by("level")
    ]
    return [*lines, f"population, strong, at the smallest sigma: {finest.quantile('ratio'):.3g}"]
