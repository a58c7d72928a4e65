"""The audit of docs/models.md: python scripts/audit.py [FOLDER]

Trains a small network on a tree, once too briefly and once well, and compares each with its data.
"""

import math
import sys
from pathlib import Path

import numpy as np

from torchjet.cli import main as torchjet

# Each edge is an arc: the edge that it leaves (None for the origin), its turn from that edge in degrees, its
# curvature, its length and its density. The last is a faint twig.
EDGES = [
    (None, 270, 0.2, 1.3, 1.0),
    (None, 140, -0.2, 1.0, 1.0),
    (None, 35, 0.2, 1.0, 1.0),
    (1, 50, 0.2, 0.9, 1.0),
    (1, -45, -0.2, 0.9, 1.0),
    (2, -55, -0.2, 0.9, 1.0),
    (2, 30, 0.0, 0.8, 0.25),
]
POINTS, THICKNESS = 20_000, 0.01
STEPS = {"brief": 300, "long": 8000}
SETTINGS = ["+exp=smoke", "model.blocks=3", "data.target=posterior", "data.batch_size=512", "eval.steps=[]"]
SETTINGS += ["data.center=[0,0]", "data.radius=2", "data.sigma_min=0.04"]


def tree(seed: int = 0) -> np.ndarray:
    """Points (POINTS, 2). Positions are complex numbers until the last line."""
    rng, clouds = np.random.default_rng(seed), []
    ends: list[tuple[complex, float]] = []
    mass = np.array([length * density for *_, length, density in EDGES])
    for (parent, turn, curvature, length, _), count in zip(
        EDGES, rng.multinomial(POINTS, mass / mass.sum()), strict=True
    ):
        start, heading = (0j, 0.0) if parent is None else ends[parent]
        heading += math.radians(turn)
        r = np.append(rng.uniform(0, length, count), length)
        arc = start + r * np.sinc(curvature * r / (2 * math.pi)) * np.exp(1j * (heading + curvature * r / 2))
        ends.append((arc[-1], heading + curvature * length))
        clouds.append(arc[:-1])
    points = np.concatenate(clouds)
    return np.stack([points.real, points.imag], 1) + THICKNESS * rng.normal(size=(POINTS, 2))


def audit(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    data = folder / "tree.npy"
    np.save(data, tree())
    for name, steps in STEPS.items():
        torchjet(
            ["train", *SETTINGS, f"data.path={data}", f"trainer.max_steps={steps}", f"hydra.run.dir={folder / name}"]
        )
    for name in STEPS:
        print(f"\n{name}: {STEPS[name]:,} steps")
        torchjet(
            [
                "compare",
                str(folder / name / "checkpoints" / "last.ckpt"),
                str(data),
                "--plot",
                str(folder / f"{name}.png"),
            ]
        )


if __name__ == "__main__":
    audit(Path(sys.argv[1] if len(sys.argv) > 1 else "outputs/audit"))
