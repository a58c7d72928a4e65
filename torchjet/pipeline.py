"""From a rough centre to a junction."""

from typing import Any

import torch

from .checks import as_center, as_count, as_rays, as_sigma
from .jets.score_fit import fit_score
from .jets.two_scale import two_scale
from .junction import Junction
from .scores.query import Field
from .tangent.blind import find_ridges
from .tangent.rays import Rays


@torch.no_grad()
def recover(source, center, sigma=None, *, branches=None, directions=None, weights=None, refine=True, seed=0):
    center = as_center(center)
    field = Field.around(source, center, as_sigma(sigma, center))
    if directions is None:
        rays = find_ridges(field, seed)
    else:
        v, w = as_rays(directions, weights, center)
        rays = Rays(0 * field.origin, v.reshape(-1, *v.shape[-2:]).double(), w.reshape(-1, w.shape[-1]).double(), torch.zeros_like(field.unit, dtype=torch.long))
    return fit_score(field, rays, branches, seed).reshape(center.shape[:-1]).to(center.dtype)
