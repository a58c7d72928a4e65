"""A blind first stage in any dimension: denoising carries points of a sphere to where the branches cross it."""

import math
from typing import Any

import torch
from torch import Tensor

from ..checks import as_center, as_sigma
from ..junction import Junction, Status, fail
from ..scores.query import Field, Score
from ..tensors import blend, chunks, gaussian, norm, unit
from .rays import Rays, finite_target, polish_rays

# Radii of the sphere, in sigma; the second serves branches that end before the first.
_RADII = (7.0, 4.0)
_STARTS_PER_DIMENSION, _MOST_STARTS = 24, 256
_STEPS = 40
_SETTLED = 0.02
# Settled points closer than this, in sigma, are one branch.
_MERGE = 1.0
_PLAIN_DIMENSIONS = 8


def blind_rays(score: Score, center: Any, sigma: Any, *, seed: int = 0) -> Junction:
    """Centre, branch count, directions and weights from a rough centre. Branches must be about 20 degrees apart."""
    center = as_center(center)
    field = Field.around(score, center, as_sigma(sigma, center))
    return polish_rays(field, find_ridges(field, seed)).strongest_first().junction(field)


def find_ridges(field: Field, seed: int) -> Rays:
    """Chords from the denoised centre to the branches, with equal weights."""
    origin = field.unit.new_zeros(len(field.unit), 1, field.dim)
    step, status = finite_target(field(origin), torch.zeros_like(field.unit, dtype=torch.long))
    far = norm(step[:, 0]) > _RADII[0] + math.sqrt(field.dim)
    status = fail(status, far, Status.TOO_FEW_POINTS)
    center = step * ~far[:, None, None]
    rays = _cross_sphere(field, center, status, _RADII[0], seed)
    retry = rays.status == Status.NOT_CURVE_LIKE
    if bool(retry.any()):
        rays = blend(retry, _cross_sphere(field, center, status, _RADII[1], seed), rays)
    return rays.strongest_first()


def _cross_sphere(field: Field, center: Tensor, status: Tensor, radius: float, seed: int) -> Rays:
    count = min(_MOST_STARTS, _STARTS_PER_DIMENSION * field.dim)
    y = radius * unit(gaussian((count, field.dim), seed, center)).expand(len(center), -1, -1)
    if field.dim > _PLAIN_DIMENSIONS:
        # Random points of a wide sphere are all but normal to every branch. Their denoised copies show the span.
        seen = (y + field(center + y)).nan_to_num(0, 0, 0)
        _, sizes, axes = torch.linalg.svd(seen - seen.mean(1, keepdim=True), full_matrices=False)
        y = radius * unit(gaussian((count, sizes.shape[1]), seed + 1, center) @ (sizes[..., None] ** 0.25 * axes))
    for _ in range(_STEPS):
        step, status = finite_target(field(center + y), status)
        moved, y = y, radius * unit(y + step)
        settled = norm(y - moved) < _SETTLED
        if bool((settled | (status != Status.OK)[:, None]).all()):
            break
    halfway, status = finite_target(field(center + 0.5 * y), status)
    # A branch carries on to the sphere and back toward the centre; a curve that only passes by does not.
    on_branch = (norm(step) < 1.0) & (norm(halfway) < 1.5)
    leads, gathered = (
        torch.cat(x)
        for x in zip(*(_merge(y[i], on_branch[i], settled[i]) for i in chunks(len(y), count**2, y.device)), strict=True)
    )
    # On a sheet or in a blob the points stay spread out.
    status = fail(status, 2 * gathered <= on_branch.sum(-1), Status.NOT_CURVE_LIKE)
    return Rays(center[:, 0], y / radius, (leads & (status == Status.OK)[:, None]).to(y.dtype), status)


def _merge(y: Tensor, on_branch: Tensor, settled: Tensor) -> tuple[Tensor, Tensor]:
    """The first settled point of each group, and how many points sit tight around those."""
    gap, good = torch.cdist(y, y), on_branch & settled
    leads = good & ~((gap < _MERGE) & good[:, None]).tril(-1).any(-1)
    return leads, (on_branch & ((gap < 0.3 * _MERGE) & leads[:, None]).any(-1)).sum(-1)
