"""Does the error from N samples fall as N^(-1/5), at bandwidths c N^(-1/5)?"""

import numpy as np
from omegaconf import DictConfig

from torchjet import solve_jets
from torchjet.jets.rows import candidate_queries
from torchjet.measures import errors
from torchjet.scores.kde import KDEScore

from .common import default_fit, error_rows, nudged, planar_batch
from .table import Rows, Table, log_slope, rows_of

RESAMPLES = 5000


def run(s: DictConfig) -> Rows:
    truths = planar_batch(s)
    truth, points = truths[0], truths.sample(s.samples, seed=s.samples)
    multipliers = truth.center.new_tensor(list(s.multipliers))
    sigma, rows = multipliers * s.samples**-0.2, []
    scale = sigma[:, None, None]
    x = truth.center + scale * candidate_queries(truths.directions[:1])[:, ::8]
    for seed, cloud in enumerate(points):
        kde = KDEScore(cloud)
        fit = solve_jets(
            kde, truth.center.expand(len(sigma), -1), sigma, truth.directions, truth.weights, rows="d_optimal"
        )
        score_rms = (scale * (kde(x, scale) - truth.score()(x, scale))).square().mean((1, 2)).sqrt()
        sizes = {
            "ess": kde.effective_sample_size(x, scale).amin(-1),
            "ess_coarse": kde.effective_sample_size(2 * x, 2 * scale).amin(-1),
        }
        rows += rows_of(
            method="two-scale",
            item=seed,
            multiplier=multipliers,
            sigma=sigma,
            error=errors(fit, truth).jet,
            score_rms=score_rms,
            **sizes,
        )
    return rows + error_rows(
        default_fit(truths.score(), points, nudged(truths.center, 0.05), 0), truths, method="default"
    )


def _best(cube: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From errors (..., seed, N, multiplier): the least median error at each N, and the multiplier's index."""
    medians = np.median(cube, -3)
    return medians.min(-1), medians.argmin(-1)


def report(table: Table, axes: np.ndarray) -> list[str]:
    lines, agreements, chosen, rng = [], [], [], np.random.default_rng(0)
    for geometry, part in table.by("geometry"):
        plain, refined = part.where(method="two-scale"), part.where(method="default")
        sizes, multipliers = np.unique(plain["samples"]), np.unique(plain["multiplier"])
        cube = plain["error"].reshape(len(sizes), -1, len(multipliers)).swapaxes(0, 1)
        error, index = _best(cube)
        low, high = np.quantile(
            log_slope(sizes, _best(cube[rng.integers(len(cube), size=(RESAMPLES, len(cube)))])[0]), [0.025, 0.975]
        )
        agreements += list(abs(multipliers[_best(cube[::2])[1]] - multipliers[_best(cube[1::2])[1]]) < 0.41)
        chosen += [
            row
            for n, i in zip(sizes, index, strict=True)
            for row in plain.where(samples=n, multiplier=multipliers[i]).rows
        ]
        default = np.array([t.quantile("error") for _, t in refined.by("samples")])
        lines.append(
            f"{geometry}: slope {log_slope(sizes, error):.3f} [{low:.3f}, {high:.3f}], "
            f"error {error[0]:.2f} to {error[-1]:.2f}, multiplier {np.median(multipliers[index]):.1f}, "
            f"bandwidth slope {log_slope(sizes, multipliers[index]) - 0.2:.3f}; default slope "
            f"{log_slope(sizes, default):.3f}, error {default[0]:.2f} to {default[-1]:.3f} ({refined.solved()})"
        )
    Table(chosen).draw(axes[0], "samples", "error", "geometry")
    table.where(method="two-scale", samples=sizes[-1]).draw(axes[1], "multiplier", "error", "geometry", "linear")
    return [*lines, f"seed halves agree on the multiplier within 0.4: {np.mean(agreements):.0%}"]
