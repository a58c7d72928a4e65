"""From a rough centre to a junction: the first stage, then the published or the refined second stage."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .checks import as_center, as_count, as_points, as_rays, as_sigma, require
from .cloud.fit import fit_stars
from .cloud.prepare import prepare
from .cloud.rays import split_forks
from .cloud.survey import RADIUS_IN_SIGMA, survey
from .jets.score_fit import fit_score
from .jets.two_scale import two_scale
from .junction import Junction, Status
from .scores.kde import KDEScore
from .scores.query import Field, Score
from .tangent.blind import find_ridges
from .tangent.multistart import multistart
from .tangent.rays import Rays, fail, polish_rays
from .tangent.subspace import narrow
from .tensors import choose, unit

_LEAF_SIZE = 256


@torch.no_grad()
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
        found = _from_score(Field.around(source, center, sigma), given, branches, refine, seed)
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


def _from_score(field: Field, given: Rays | None, branches: int | None, refine: bool, seed: int) -> Junction:
    if refine:
        if given is not None:
            return fit_score(field, given, (given.weights > 0).sum(-1), seed)
        rays = find_ridges(field, seed).strongest_first(branches)
        return fit_score(field, rays, None if branches is None else torch.full_like(rays.status, branches), seed)
    if given is not None:
        return _published(field, given, polish=False)
    rays = find_ridges(field, seed)
    if branches is not None and not bool(((rays.weights > 0).sum(-1) == branches).all()):
        narrowed, _ = narrow(field, rays, spare=branches)
        rays = multistart(narrowed, branches, seed=seed)
        rays = Rays((narrowed.point(rays.center) - field.origin) / field.unit[:, None], narrowed.vectors(rays.directions), rays.weights, rays.status)
    return _published(field, rays, polish=True)


def _published(field: Field, rays: Rays, polish: bool) -> Junction:
    """The two-scale solve with a joint centre, on rays that may first be fitted to the tangent score."""
    rough = field.origin
    if polish:
        narrowed, rays = narrow(field, rays)
        rays = polish_rays(narrowed, rays)
        field, rays = replace(field, origin=narrowed.point(rays.center)), rays._replace(directions=narrowed.vectors(rays.directions))
    fit = two_scale(field, rays.directions, rays.weights, fit_center=True)
    unfound = rays.status > Status.FULL_LINE
    known = {name: getattr(fit, name) for name in ("slopes", "curvatures", "condition", "singular_value")}
    status = torch.where(unfound, rays.status, fit.status)
    return Junction.build(choose(unfound, rough, fit.center), fit.directions, fit.weights * ~unfound[:, None], fit.sigma, status, **known)


def _from_points(
    points: Tensor, center: Tensor, sigma: Tensor | None, given: Rays | None, branches: int | None, refine: bool
) -> Junction:
    cloud, rough = prepare(points, _LEAF_SIZE), center.reshape(-1, center.shape[-1]).double()
    sigma = None if sigma is None else sigma.reshape(-1).double()
    directions = None if given is None else unit(cloud.vectors(given.directions))
    stars, status = survey(cloud.tree, cloud.vectors(rough - cloud.origin), sigma, branches, directions)
    if given is None:
        stars = split_forks(cloud.tree, stars).slots(branches)
    if branches is not None:
        status = fail(status, stars.count < branches, Status.ILL_CONDITIONED)
    if refine:
        found = fit_stars(cloud, stars, status, rough)
        return found if sigma is None else replace(found, sigma=sigma)
    score: Score = KDEScore(cloud.tree.points)
    scale = stars.radius / RADIUS_IN_SIGMA if sigma is None else sigma
    rays = Rays(0 * stars.center, stars.directions, stars.density, status).strongest_first() if given is None else given._replace(directions=directions, status=status)
    start = stars.center if given is None else cloud.vectors(rough - cloud.origin)
    found = _published(Field.around(score, start, scale), rays, polish=given is None)
    back = (lambda x: x) if cloud.axes is None else (lambda x: x @ cloud.axes)
    known = {"slopes": found.slopes, "curvatures": back(found.curvatures), "condition": found.condition, "singular_value": found.singular_value}
    centers = choose(found.status > Status.FULL_LINE, rough, cloud.origin + back(found.center))
    return Junction.build(centers, back(found.directions), found.weights, found.sigma, found.status, **known)
