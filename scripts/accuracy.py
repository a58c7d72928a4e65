"""Accuracy and error-bar coverage of `recover`, beside the two-scale solve at its best sigma.

python scripts/accuracy.py [--cases N] [--device DEV]
"""

import argparse
import math
from dataclasses import replace

import torch
from tqdm import tqdm

from torchjet import Junction, KDEScore, Status, recover, solve_jets
from torchjet.measures import aligned, errors
from torchjet.synthetic import KnownJunction, random_junction
from torchjet.tensors import unit

SHAPES = [(2, 3), (3, 4), (5, 6)]
SIGMAS = (0.04, 0.06, 0.09, 0.13, 0.2, 0.3)
EXACT_SIGMA, CENTER_ERROR = 0.055, 0.05
# Points (0 for the exact score), thickness, curve family, angle of the closest pair in degrees, least weight.
Setting = tuple[int, float, str, float | None, float | None]
SETTINGS: list[Setting] = [
    *(
        (n, t, family, None, None)
        for n, t in [(0, 0), (131072, 0), (131072, 0.02), (8192, 0), (8192, 0.02)]
        for family in ("arc", "wavy")
    ),
    *((n, t, "wavy", angle, None) for n, t in [(0, 0), (131072, 0), (131072, 0.02)] for angle in (20, 10, 5)),
    *((n, t, "wavy", None, weight) for n, t in [(0, 0), (131072, 0.02), (8192, 0.02)] for weight in (0.02, 0.005)),
    (1024, 0.02, "wavy", None, None),
    (131072, 0.1, "wavy", None, None),
]


def junction(seed: int, family: str, angle: float | None, weight: float | None) -> KnownJunction:
    """Wavy curves are outside the fitted family; arcs are inside it."""
    truth = random_junction(*SHAPES[seed % len(SHAPES)], family=family, seed=seed)
    v, w = truth.directions.clone(), truth.weights.clone()
    if angle is not None:
        v[1] = math.cos(math.radians(angle)) * v[0] + math.sin(math.radians(angle)) * unit(v[1] - v[1] @ v[0] * v[0])
    if weight is not None:
        w[0] = weight / (1 - weight) * w[1:].sum()
    bend, twist = (x - (x * v).sum(-1, keepdim=True) * v for x in (truth.curvatures, truth.twist))
    return replace(truth, directions=v, weights=w / w.sum(), curvatures=bend, twist=twist)


def z_scores(fit: Junction, truth: KnownJunction) -> tuple[list[float], list[float]]:
    fit = aligned(fit, truth)
    bends = ((fit.curvatures - truth.curvatures) / fit.curvature_se).abs()
    return ((fit.slopes - truth.slopes) / fit.slope_se).abs().tolist(), bends.flatten().tolist()


def measure(setting: Setting, cases: int, device: str) -> str:
    count, thickness, family, angle, weight = setting
    jets, bends, plain, refused = [], [], [], 0
    slope_z: list[float] = []
    bend_z: list[float] = []
    for seed in range(cases):
        truth = junction(seed, family, angle, weight).to(device)
        rough = truth.center + CENTER_ERROR / math.sqrt(len(truth.center))
        points = truth.sample(count, thickness, seed) if count else None
        score = truth.score() if points is None else KDEScore(points)
        fit = recover(score, rough, EXACT_SIGMA) if points is None else recover(points, rough)
        sigmas = truth.center.new_tensor([EXACT_SIGMA] if points is None else SIGMAS)
        told = solve_jets(score, truth.center.expand(len(sigmas), -1), sigmas, truth.directions, truth.weights)
        plain.append(errors(told, truth).jet)
        error, refused = errors(fit, truth), refused + int(fit.status != Status.OK)
        if error.jet.isfinite():
            jets.append(error.jet.item())
            bends.append(error.curvature.item())
            for pool, z in zip((slope_z, bend_z), z_scores(fit, truth), strict=True):
                pool += z
    medians = [torch.tensor(x or [math.nan]).median().item() for x in (jets, bends)]
    covered = [f"{(torch.tensor(z) < 1.96).float().mean():.0%}" if z else "-" for z in (slope_z, bend_z)]
    source = f"{count:,} points, thickness {thickness}" if count else "exact score"
    case = f"{family}" + f", {angle} degrees" * bool(angle) + f", weight {weight}" * bool(weight)
    counts = [f"{len(jets)}", f"{refused}"]
    best = torch.stack(plain).median(0).values.min().item()
    return "| " + " | ".join([source, case, *counts, *(f"{x:.2g}" for x in (*medians, best)), *covered]) + " |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cases", type=int, default=24, help="junctions in each row")
    parser.add_argument("--device", default="cpu")
    options = parser.parse_args()
    names = ["source", "curves", "right count", "refused", "jet error", "curvature error", "two-scale"]
    print("| " + " | ".join([*names, "slopes covered", "curvatures covered"]) + " |\n" + "|---" * 9 + "|")
    for setting in tqdm(SETTINGS, disable=None):
        tqdm.write(measure(setting, options.cases, options.device))


if __name__ == "__main__":
    main()
