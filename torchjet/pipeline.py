"""From a rough centre to a junction: the first stage, then the published or the refined second stage."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .checks import as_center, as_count, as_points, as_rays, as_sigma, require
from .cloud.fit import fit_stars
from .cloud.forks import split_forks
from .cloud.prepare import prepare
from .cloud.survey import RADIUS_IN_SIGMA, survey
from .jets.published import first_stage, second_stage
from .jets.recover import recover_from_score
from .junction import Junction, Status, fail
from .scores.query import Field
from .tangent.rays import Rays
from .tensors import unit

_LEAF_SIZE = 256


def recover(
    source: Any,
    center: Any,
    sigma: Any = None,
    *,
    branches: int | None = None,
    directions: Any = None,
    weights: Any = None,
    refine: bool = True,
    seed: int = 0,
) -> Junction:
    """The junction near each rough centre (*batch, D), from a score or from points (N, D).

    With a score, `sigma` is the finest scale that may be queried, and the centre should be within about two sigma.
    With points, sigma is chosen from the data unless given. `directions` and `weights` are a starting point, and
    they or `branches` fix the count. `refine=False` gives the published two-scale solve, without standard errors.
    """
    points = None if callable(source) else as_points(source, "source")
    center = as_center(center, points)
    if sigma is None and points is None:
        raise ValueError("a score needs sigma, the finest scale at which it may be queried; got None")
    sigma = None if sigma is None else as_sigma(sigma, center)
    seed, branches = as_count(seed, "seed", 0), None if branches is None else as_count(branches, "branches")
    given = _given_rays(center, branches, directions, weights)
    if not center.shape[:-1].numel():
        return Junction.empty(center).reshape(center.shape[:-1])
    if points is None:
        found = recover_from_score(Field.around(source, center, sigma), given, branches, refine, seed)
    else:
        found = _from_points(points, center, sigma, given, branches, refine)
    found = found.trimmed() if given is not None else found.heaviest_first().trimmed()
    return found.reshape(center.shape[:-1]).to(center.dtype)


def _given_rays(center: Tensor, branches: int | None, directions: Any, weights: Any) -> Rays | None:
    if directions is None:
        if weights is not None:
            raise ValueError("weights need the directions that they belong to, got directions=None")
        return None
    v, w = as_rays(directions, weights, center)
    v, w = v.flatten(0, -3) if v.ndim > 2 else v[None], w.reshape(-1, w.shape[-1])
    if branches is not None:
        require((w > 0).sum(-1) == branches, f"branches={branches} must equal the number of directions given")
    return Rays(0 * v[:, 0].double(), v.double(), w.double(), torch.zeros_like(w[:, 0], dtype=torch.long))


@torch.no_grad()
def _from_points(
    points: Tensor, center: Tensor, sigma: Tensor | None, given: Rays | None, branches: int | None, refine: bool
) -> Junction:
    cloud, rough = prepare(points, _LEAF_SIZE), center.reshape(-1, center.shape[-1]).double()
    sigma = None if sigma is None else sigma.reshape(-1).double()
    directions = None if given is None else unit(cloud.inward(given.directions))
    stars, status = survey(cloud.tree, cloud.inward(rough - cloud.origin), sigma, branches, directions)
    if given is None:
        stars = split_forks(cloud.tree, stars).slots(branches)
    if branches is not None:
        status = fail(status, stars.count < branches, Status.ILL_CONDITIONED)
    sigma = stars.radius / RADIUS_IN_SIGMA if sigma is None else sigma
    if refine:
        return replace(fit_stars(cloud, stars, status, rough, strict=given is None and branches is None), sigma=sigma)
    field = Field.around(cloud.score(), rough, sigma)
    if given is not None:
        return second_stage(field, given._replace(status=status))
    offset = (cloud.point(stars.center) - rough) / sigma[:, None]
    start = Rays(offset, cloud.outward(stars.directions), stars.density, status).strongest_first()
    return second_stage(field, first_stage(field, start, None, 0))
