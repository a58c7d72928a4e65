"""From stars to junctions: trace the branches, then fit their likelihood."""

import math

import torch
from torch import Tensor
from tqdm import tqdm

from ..junction import Junction, Status, fail
from ..tensors import chunks, items, norm, placed, size_groups
from .forks import thickness
from .likelihood import TURN_TERMS, fit_points, recenter
from .prepare import Cloud
from .rough import with_rough_branches
from .stars import Stars
from .survey import RADIUS_IN_SIGMA
from .trace import trace

_MOST_UNKNOWNS = 1200
# Radians between branches under which a star's centre cannot be trusted.
_CLOSE = 1.0


def fit_stars(
    cloud: Cloud, stars: Stars, status: Tensor, rough: Tensor, *, strict: bool, progress: tqdm | None = None
) -> Junction:
    """A flat batch. An item whose status is a failure is not fitted, and keeps its `rough` centre.

    `strict` refuses a junction with a branch that may be two.
    """
    tree, dim = cloud.tree, stars.center.shape[1]
    sigma = stars.radius / RADIUS_IN_SIGMA
    good, bad = (status == Status.OK).nonzero()[:, 0], (status != Status.OK).nonzero()[:, 0]
    nothing = torch.zeros_like(rough[bad, None])
    order, parts = [bad], [Junction.build(rough[bad], nothing, nothing[..., 0], sigma[bad], status[bad])]
    terms = max(3, min(TURN_TERMS, _MOST_UNKNOWNS // (stars.density.shape[1] * dim)))
    for block in chunks(len(good), 512 * stars.density.shape[1], rough.device) if len(good) else []:
        some = items(stars, good[block])
        rms = thickness(tree, some)
        sd = rms / some.radius[:, None] / math.sqrt(dim - 1)
        if len(close := (some.least_angle() < _CLOSE).nonzero()[:, 0]):
            some = placed(some, close, recenter(tree, items(some, close)))
        curves = trace(tree, some, rms, terms)
        sizes = tree.population(some.center, (curves.length * curves.real).amax(-1) * some.radius)
        for i in size_groups(sizes + curves.turn[0].numel() ** 2 // 8, 1):
            item = good[block][i]
            estimate, fanned = fit_points(tree, some.center[i], some.radius[i], curves[i], sd[i])
            estimate = with_rough_branches(tree, items(some, i), estimate)
            origin = cloud.point(some.center[i])
            axes = None if cloud.axes is None else cloud.axes[None]
            strayed = status[item].masked_fill(~(norm(estimate.center) < 0.5), Status.NOT_CONVERGED)
            strayed = fail(strayed, fanned & strict, Status.ILL_CONDITIONED)
            parts.append(estimate.junction(origin, some.radius[i], axes, sigma[item], strayed, rough[item]))
            order.append(item)
            if progress is not None:
                progress.update(len(item))
    return Junction.cat(parts)[torch.cat(order).argsort()]
