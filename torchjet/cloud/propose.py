"""Candidate junctions of a whole cloud: every place, at every scale, where its cells do not lie along one line."""

from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from ..tensors import chunks, items, norm, take, unit
from ..tree import Tree
from .cells import cell_keys, own_axes, pool
from .stars import CELLS_PER_RADIUS, MARGIN, MOST_CELLS, Stars, join_stars, read_stars
from .survey import STEP

_PROBES, _PROBE_NEIGHBOURS = 512, 12
_LEAST_CELLS = 12
_MOST_LEVELS = 40
# Seeds lie this many cells apart, and must each hold this many points.
_SEED_CELLS, _SEED_POINTS = 2.5, 3
# A ball with less than this share of its spread off its main axis holds a single line.
_OFF_LINE = 0.06
_LEAF_SIZE = 16
# Within this share of the radius of a sharp star of this many points, coarser scales have nothing to add.
_SETTLED, _SETTLED_POINTS = 0.7, 400
# With no centre to say that something is there, a lighter ray is taken for a stray track.
_LEAST_WEIGHT = 0.025


def cell_sides(tree: Tree) -> list[float]:
    """From where the densest parts of the cloud begin to form lines, to where it has too few cells for a star."""
    points = tree.points
    probes = points[:: max(1, len(points) // _PROBES)]
    gaps = torch.cat(
        [
            norm(tree.nearest(probes[i], _PROBE_NEIGHBOURS).offsets[:, -1])
            for i in chunks(len(probes), 4096, points.device)
        ]
    )
    finest = float(gaps.quantile(0.2)) / 2
    extent = float(norm(points).kthvalue(max(1, int(0.995 * len(points)))).values)
    sides = [finest * STEP**level for level in range(_MOST_LEVELS)]
    return [side for side in sides if 0 < side * CELLS_PER_RADIUS < 1.2 * extent]


def candidates(tree: Tree, sides: Iterable[float]) -> Iterator[Stars]:
    """For each cell side, finest first, the valid stars of three or more rays in balls of `CELLS_PER_RADIUS` cells."""
    points, ones = tree.points[None], torch.ones_like(tree.points[None, :, 0])
    aligned, settled = own_axes(points, ones), tree.points[:0]
    for side in sides:
        cells, counts = _cells(aligned / side, points, ones, 1)
        seeds, _ = _cells(aligned / (side * _SEED_CELLS), points, ones, _SEED_POINTS)
        radius = torch.full_like(seeds[:, 0], side * CELLS_PER_RADIUS)
        if len(settled) and len(seeds):
            seeds = seeds[Tree(settled, _LEAF_SIZE).within(seeds, _SETTLED * radius, _LEAF_SIZE).weights[:, 0] == 0]
        if len(cells) < _LEAST_CELLS or not len(seeds):
            continue
        grid = Tree(cells, _LEAF_SIZE)
        found = [
            _stars_near(grid, counts, seeds[i], side * CELLS_PER_RADIUS) for i in chunks(len(seeds), 64, seeds.device)
        ]
        if any(found):
            stars = join_stars([part for part in found if part])
            settled = torch.cat([settled, stars.center[stars.sharp(_SETTLED_POINTS)]])
            yield stars


def _stars_near(grid: Tree, counts: Tensor, seeds: Tensor, radius: float) -> Stars | None:
    """Two cheap tests, on a small ball and then on the whole, spare most seeds the reading."""
    for reach, test in ((0.5, _bent), (MARGIN, _spreading)):
        ball = grid.within(seeds, torch.full_like(seeds[:, 0], reach * radius), 4 * MOST_CELLS)
        y, mass = ball.offsets / radius, counts[ball.rows] * ball.weights
        # A star is only a start, so float32 will do, until a tube's density outgrows its range.
        y, mass = (y.float(), mass.float()) if y.shape[-1] <= 6 else (y, mass)
        kept = test(y, mass)
        if not len(seeds := seeds[kept]):
            return None
    stars = read_stars(y[kept], mass[kept], least=3).placed(seeds, torch.full_like(seeds[:, 0], radius))
    stars = stars._replace(density=stars.density * (stars.density > _LEAST_WEIGHT * stars.density.sum(-1, True)))
    kept = stars.valid & (stars.count >= 3)
    return items(stars, kept).slots() if bool(kept.any()) else None


def _cells(coordinates: Tensor, points: Tensor, weights: Tensor, least: int) -> tuple[Tensor, Tensor]:
    means, counts = pool(cell_keys(coordinates), points, weights)
    return means[counts >= least], counts[counts >= least]


def _off_line(y: Tensor, mass: Tensor) -> tuple[Tensor, Tensor]:
    """Variance of cells y (B, K, D) off their main axis, and in all. Square roots let a weak branch show."""
    root = mass.sqrt() / mass.sqrt().sum(-1, keepdim=True).clamp(min=1)
    y = y - root[:, None] @ y
    scatter = (y * root[..., None]).mT @ y
    diagonal = scatter.diagonal(0, -2, -1)
    axis = unit(take(scatter, diagonal.argmax(-1, keepdim=True)) @ scatter @ scatter)
    return diagonal.sum(-1) - norm((axis @ scatter)[:, 0]), diagonal.sum(-1)


def _bent(y: Tensor, mass: Tensor) -> Tensor:
    """(B,) more than a line, and packed into cells as branches are, where a blur leaves about one point in each."""
    off, total = _off_line(y, mass)
    return (off > _OFF_LINE * total) & (mass.square().sum(-1) > 1.7 * mass.sum(-1)) & (mass.sum(-1) >= _LEAST_CELLS)


def _spreading(y: Tensor, mass: Tensor) -> Tensor:
    """(B,) whether, as the ball doubles, it widens as a thick line does not, yet gains less than a blob does."""
    inner, outer = mass * (norm(y) < 0.5), mass * (norm(y) < 1)
    return (_off_line(y, outer)[0] > 2 * _off_line(y, inner)[0]) & (outer.sum(-1) < 3 * inner.sum(-1))
