"""The first stage from points: look at a rough centre through balls of growing radius, and pick the best view."""

import math

import torch
from torch import Tensor

from ..junction import Status
from ..tensors import chunks, items, norm, take
from ..tree import Tree
from .cells import pooled
from .stars import CELLS_PER_RADIUS, MARGIN, MOST_CELLS, Stars, join_stars, read_stars, shows_more

# A star's radius over its sigma, as for the sphere of the first stage from a score.
RADIUS_IN_SIGMA = 7.0
STEP = math.sqrt(2)
_FIRST_POINTS = 20
_LEVELS_AT_ONCE, _MOST_LEVELS = 4, 48
_SAMPLED = 2048
# The ladder ends this many levels past the last star.
_PATIENCE = 3
# Past this cosine, two rays may be one curve.
_STRAIGHT = -0.93
_STEADY_POINTS = 25
# In a smaller cloud, finding nothing says more about the sampling than about the shape.
FEW_POINTS = 300


def look(tree: Tree, centers: Tensor, radius: Tensor, given: Tensor | None = None) -> tuple[Stars, Tensor]:
    """The star in each ball, and how many points the ball holds."""
    parts, held = [], []
    for i in chunks(len(centers), _SAMPLED // 2, centers.device):
        ball = tree.within(centers[i], MARGIN * radius[i], _SAMPLED)
        means, counts = pooled(ball, radius[i] / CELLS_PER_RADIUS, MOST_CELLS)
        stars = read_stars(means / radius[i, None, None], counts, None if given is None else given[i])
        parts.append(stars.placed(centers[i], radius[i]))
        held.append(ball.weights.sum(-1))
    return join_stars(parts), torch.cat(held)


def survey(
    tree: Tree, centers: Tensor, sigma: Tensor | None, branches: int | None, given: Tensor | None
) -> tuple[Stars, Tensor]:
    """One star for each centre (B, D), and the status."""
    nearest = tree.nearest(centers, _FIRST_POINTS)
    reach = norm(nearest.offsets)
    if sigma is None:
        first = reach[:, -1].maximum(reach[:, 0] / (MARGIN - 1)) * 1.01
        views = _climb(tree, centers, first.where(first > 0, 1), given, _LEVELS_AT_ONCE, _MOST_LEVELS)
    else:
        views = _climb(tree, centers, sigma * RADIUS_IN_SIGMA / STEP, given, 3, 3)
    stars = _pick(views, len(centers), branches)
    spacing = norm(tree.nearest(tree.points[nearest.rows[:, 0]], _FIRST_POINTS).offsets[:, -1])
    sparse = (reach[:, 0] > spacing) | (len(tree.points) < FEW_POINTS)
    if sigma is not None:
        sparse |= reach[:, -1] > sigma * RADIUS_IN_SIGMA
    status = torch.where(stars.valid, Status.OK, torch.where(sparse, Status.TOO_FEW_POINTS, Status.NOT_CURVE_LIKE))
    return stars, status


def _climb(tree: Tree, centers: Tensor, first: Tensor, given: Tensor | None, at_once: int, most: int) -> Stars:
    """Stars for (level, item), flattened. An item is left alone once its balls can show nothing new."""
    batch, active = len(centers), torch.arange(len(centers), device=centers.device)
    since = torch.full_like(first, -math.inf)
    views = []
    for start in range(0, most, at_once):
        radius = first[active] * STEP ** torch.arange(start, start + at_once, device=first.device).to(first)[:, None]
        item = active.repeat(at_once)
        stars, held = look(tree, centers[item], radius.flatten(), None if given is None else given[item])
        slot = torch.zeros_like(first, dtype=torch.long).index_copy(
            0, active, torch.arange(len(active), device=first.device)
        )
        block = items(stars, (slot + len(active) * torch.arange(at_once, device=first.device)[:, None]).flatten())
        is_active = torch.zeros_like(first, dtype=torch.bool).index_fill(0, active, True)
        views.append(block._replace(valid=block.valid & is_active.repeat(at_once)))
        for valid in (views[-1].valid & ~_is_line(block)).view(at_once, batch):
            since = (since + 1).masked_fill(valid, 0)
        done = stars.sharp(_SAMPLED / MARGIN).view(at_once, -1).any(0)
        done |= held.view(at_once, -1)[-1] > 0.99 * len(tree.points)
        active = active[(since[active] < _PATIENCE) & ~done]
        if not len(active):
            break
    return join_stars(views)


def _is_line(stars: Stars) -> Tensor:
    v = stars.directions
    return (stars.count == 2) & ((v[:, 0] * v[:, min(1, v.shape[1] - 1)]).sum(-1) < _STRAIGHT)


def _pick(views: Stars, batch: int, branches: int | None) -> Stars:
    """The finest view of a junction, or else of a corner or an end, or else of a line.

    A coarser view replaces it if it shows more branches from the same centre: weak and close ones need room.
    """
    line = _is_line(views).view(-1, batch).T
    grid = Stars(*(x.unflatten(0, (-1, batch)).transpose(0, 1) for x in views))
    count, level = grid.count, torch.arange(line.shape[1], device=line.device)
    kind = torch.where(count >= 3, 3, 2 - line.long()) + 4 * (count == (branches or -1))
    finest = (kind * grid.valid * len(level) - level).argmax(-1, keepdim=True)
    more = grid.valid & (level > finest) & shows_more(grid, Stars(*(take(x, finest) for x in grid)))
    if branches is not None:
        more &= take(count, finest) != branches
    best = ((more | (level == finest)) * count * len(level) - level).argmax(-1, keepdim=True)
    same = grid.valid & (norm(grid.center - take(grid.center, best)) < 0.25 * take(grid.radius, best))
    # The first view to show them all barely does. Take the next that agrees and holds enough points, or the last.
    agrees = same & (count == take(count, best)) & (level >= best) & (level <= best + _PATIENCE + 1)
    steady = (level > best) & (grid.least_density() * grid.radius > _STEADY_POINTS)
    best = (torch.where(steady, 3 * len(level) - level, level) * agrees + (level == best) * 0.5).argmax(
        -1, keepdim=True
    )
    return Stars(*(take(x, best)[:, 0] for x in grid))
