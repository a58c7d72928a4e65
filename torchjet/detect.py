"""Every junction of a cloud, with no centre or scale given."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from .checks import as_count, as_points, as_sigma
from .cloud.fit import fit_stars
from .cloud.forks import split_forks, thickness
from .cloud.prepare import prepare
from .cloud.propose import candidates, cell_sides
from .cloud.stars import CELLS_PER_RADIUS, Stars, join_stars, shows_more
from .cloud.survey import RADIUS_IN_SIGMA, STEP
from .junction import Junction
from .tensors import choose, items
from .tree import Tree

_LEAST_POINTS = 40
_LEAF_SIZE = 64
# A star need be no larger than this many thicknesses (over its least angle), or points of its weakest ray.
_ENOUGH_THICKNESSES, _ENOUGH_POINTS = 20.0, 70.0
# Stars closer than this share of the larger radius are one junction.
_SAME = 0.5
_MOST_RIVALS = 1024
_ROUNDS = 9
_FADED = 0.005


@torch.no_grad()
def find_junctions(points: Any, sigma: Any = None, *, seed: int = 0) -> Junction:
    """All junctions of three or more branches in points (N, D), as one batch, which may be empty.

    The scale is chosen locally from the data; `sigma` confines the search to about that scale. The search draws no
    random numbers, so every `seed` gives the same result. A terminal shows progress when it takes long.
    """
    points = as_points(points)
    if points.shape[1] < 2:
        raise ValueError(f"points must have shape (N, D) with D >= 2, got {tuple(points.shape)}")
    as_count(seed, "seed", 0)
    scale = None if sigma is None else float(as_sigma(sigma, points[0])) * RADIUS_IN_SIGMA / CELLS_PER_RADIUS
    cloud = prepare(points, _LEAF_SIZE)
    if len(cloud.tree.points) < _LEAST_POINTS:
        return Junction.empty(points)
    sides = cell_sides(cloud.tree) if scale is None else [scale / STEP, scale, scale * STEP]
    levels = [_one_each(stars) for stars in candidates(cloud.tree, _progress(sides, "searching", "scale"))]
    if not levels:
        return Junction.empty(points)
    stars = join_stars(levels)
    if scale is None:
        stars = items(stars, _no_finer_view(cloud.tree, stars))
    if not len(stars.valid):
        return Junction.empty(points)
    stars = split_forks(cloud.tree, _one_each(stars).slots())
    with _progress(None, "fitting", "junction", len(stars.valid)) as bar:
        found = fit_stars(
            cloud, stars, torch.zeros_like(stars.count), cloud.point(stars.center), strict=False, progress=bar
        )
    found = _without_faded(found)
    found = found[found.ok & (found.count >= 3)]
    return found[found.center[:, 0].argsort()].heaviest_first().trimmed().to(points.dtype)


def _progress(steps: Any, action: str, unit: str, total: int | None = None) -> tqdm:
    return tqdm(steps, action, total, leave=False, unit=unit, delay=1.0, disable=None)


def _without_faded(found: Junction) -> Junction:
    """A branch whose density has died away by the time it reaches the centre is not part of the junction."""
    kept = found.weights > _FADED
    found = found.map_branches(lambda x: choose(kept, x, x.new_zeros(())))
    return replace(found, count=kept.sum(-1), weights=found.weights / found.weights.sum(-1, keepdim=True))


def _no_finer_view(tree: Tree, stars: Stars) -> Tensor:
    """(B,) whether a star is about as small as the data allow. From afar, curves that only pass each other meet."""
    typical = thickness(tree, stars).where(stars.density > 0, torch.nan).nanmedian(-1).values
    by_thickness = _ENOUGH_THICKNESSES * typical / stars.least_angle().clamp(0.15, 1)
    if stars.center.shape[1] == 2:
        # In the plane, curves that seem to cross do cross; there only a small gap can be mistaken.
        by_thickness = 2 * by_thickness
    return stars.radius < by_thickness.maximum(_ENOUGH_POINTS / stars.least_density())


def _one_each(stars: Stars) -> Stars:
    """Of stars that show the same junction, the finest, unless a coarser one shows more."""
    blur = stars.mean_width() / stars.radius
    rank = (stars.radius.log() + 0.1 * blur - 0.01 * stars.count).argsort(stable=True).argsort()
    near = Tree(stars.center, _LEAF_SIZE).within(stars.center, _SAME * stars.radius, _MOST_RIVALS)
    a, slot = (near.weights > 0).nonzero().unbind(1)
    b = near.rows[a, slot]
    a, b = a[a != b], b[a != b]
    fine, coarse = torch.where(rank[a] < rank[b], a, b), torch.where(rank[a] < rank[b], b, a)
    more = shows_more(items(stars, coarse), items(stars, fine))
    winner, loser = coarse.where(more, fine), fine.where(more, coarse)
    kept = torch.ones_like(stars.valid)
    # A star that has itself been beaten beats no other.
    for _ in range(_ROUNDS):
        kept = torch.ones_like(kept).index_fill(0, loser[kept[winner]], False)
    return items(stars, kept)
