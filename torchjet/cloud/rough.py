"""Branches that zigzag within a few thicknesses, as traced neurons do, and so have no tangent worth the name.

Such a branch is reported by its mean direction over a short stretch, with error bars as wide as its wandering.
"""

import math

import torch
from torch import Tensor

from ..estimate import Estimate
from ..linalg import least_squares
from ..tensors import choose, norm, unit
from ..tree import Tree
from .stars import Stars

# The stretch, in thicknesses, and the shells that it is followed through.
_STRETCH, _SHELLS = 45.0, 9
_SAMPLED = 1024
# Rough: its shells' centres miss the best parabola by this many thicknesses, beyond their own noise.
_ROUGH = 0.5
# More points than this share beside a branch, and it has met another.
_MOST_STRAYS = 0.25
_LEAST_SHELLS, _LEAST_POINTS = 5, 3


def with_rough_branches(tree: Tree, stars: Stars, estimate: Estimate) -> Estimate:
    """`estimate` is about the stars' centres, in units of their radii."""
    sd = estimate.thickness
    stretch = _STRETCH * sd
    short = ((estimate.reach < 1.5 * stretch[:, None]) & (estimate.weights > 0)).any(-1) & (stretch > 1)
    if not bool(short.any()):
        return estimate
    center = stars.center + stars.radius[:, None] * estimate.center
    ball = tree.within(center, stretch * stars.radius * short, _SAMPLED)
    means, counts = _follow(ball.offsets / (sd * stars.radius)[:, None, None], ball.weights > 0, stars.directions)
    seen, r = counts > 0, norm(means)
    chord = unit(means.sum(2))
    across = means - (means * chord[:, :, None]).sum(-1, keepdim=True) * chord[:, :, None]
    design = torch.stack([r, r.square() / 2], -1)
    parabola = least_squares(design, across)[0]
    shells, normals = seen.sum(-1), means.shape[-1] - 1
    noise = normals * (seen / counts.clamp(min=1)).sum(-1) / shells.clamp(min=1)
    wander = (across - design @ parabola).square().sum((2, 3)) / (shells - 2).clamp(min=1)
    followed = (shells >= _LEAST_SHELLS) & (estimate.weights > 0)
    # A junction's branches come from one source, so one clearly rough branch speaks for all.
    rough = followed & (followed & (wander > _ROUGH**2 + 2.5 * noise)).any(-1, keepdim=True)
    bend = parabola[:, :, 1] / sd[:, None, None]
    doubt = bend.square().sum(-1) + (wander + noise) * (4 / (_STRETCH / _SHELLS) ** 2 / sd[:, None]) ** 2
    identity = torch.eye(normals + 1, dtype=sd.dtype, device=sd.device)
    covariance = doubt[..., None, None] / normals * (identity - chord[..., None] * chord[..., None, :])
    return estimate._replace(
        directions=choose(rough, chord, estimate.directions),
        curvatures=choose(rough, bend, estimate.curvatures),
        curvature_covariance=choose(rough, covariance, estimate.curvature_covariance),
        slope_variance=estimate.slope_variance + rough * estimate.slopes.square(),
        reach=choose(rough, r.amax(-1) * sd[:, None], estimate.reach),
    )


def _follow(y: Tensor, present: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
    """Centres (B, S, shells, D) of each branch in equal shells, and their counts; both 0 once it is lost."""
    depth = _STRETCH / _SHELLS
    shell, going = (norm(y) / depth).floor(), norm(directions) > 0
    last, means, counts = directions, [], []
    for k in range(_SHELLS):
        inside = (present & (shell == k))[:, None] & going[..., None]
        guess = unit(last) * depth * (k + 0.5)
        for reach in (2.2, 1.0):
            gap = torch.cdist(guess, y).masked_fill(~inside, math.inf)
            own = ((gap < reach * depth) & (gap <= gap.amin(1, keepdim=True))).to(y.dtype)
            count = own.sum(-1)
            guess = choose(count > 0, own @ y / count.clamp(min=1)[..., None], guess)
        # In the first shell the branches overlap, so it neither steers nor counts.
        if k > 0:
            strays = ((gap < 2.2 * depth) & (gap.amin(1, keepdim=True) > depth)).sum(-1)
            going = going & (count >= _LEAST_POINTS) & (strays < _MOST_STRAYS * count)
            last = choose(going, guess, last)
            means.append(guess * going[..., None])
            counts.append(count * going)
    return torch.stack(means, 2), torch.stack(counts, 2)
