"""A closer look at each ray of a star, on the points themselves: its true thickness, and whether it is two."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg import least_squares
from ..tensors import choose, chunks, items, norm, unit
from ..tree import Tree
from .stars import Stars, join_stars

_SAMPLED = 1024
_CONE = 0.3
_FORK_RADII = (1.0, 2.0, 4.0, 8.0)
# Two lines must end this many residual sds apart: one band, cut in half, gives 2.7 to 3.5.
_FORK_GAP = 6.0
_FORK_POINTS = 16


class _RayPoints(NamedTuple):
    along: Tensor  # (B, S, n) in units of the radius
    across: Tensor  # (B, S, n, D)
    own: Tensor  # (B, S, n) 1 for the points of the ray
    density: Tensor  # (B, S) of those points, per unit length


def _ray_points(tree: Tree, stars: Stars, radius: Tensor) -> _RayPoints:
    ball = tree.within(stars.center, radius, _SAMPLED, 0.3 * radius)
    y = ball.offsets / radius[:, None, None]
    along = stars.directions @ y.mT
    across = y[:, None] - along[..., None] * stars.directions[:, :, None]
    close = norm(across) < _CONE * along + 2 * (stars.width / radius[:, None])[..., None]
    own = close & (along >= along.amax(1, keepdim=True)) & (ball.weights > 0)[:, None] & (stars.density > 0)[..., None]
    density = (own * ball.weights[:, None]).sum(-1) / (0.7 * radius[:, None])
    return _RayPoints(along, across, own.to(y.dtype), density)


def thickness(tree: Tree, stars: Stars) -> Tensor:
    """(B, S) rms distance from the branch, from each point to the next along it, which no smooth bend inflates."""
    parts = []
    for i in chunks(len(stars.radius), _SAMPLED * stars.directions[0].numel(), stars.radius.device):
        along, across, own, _ = _ray_points(tree, items(stars, i), stars.radius[i])
        order = (along + 9 * (1 - own)).argsort(-1)
        across, own = across.gather(2, order[..., None].expand_as(across)), own.gather(2, order)
        jumps = norm(across - across.roll(1, 2)).where(own * own.roll(1, 2) > 0, torch.nan)
        parts.append(jumps.nanmedian(-1).values.nan_to_num(0))
    # The median jump is 0.95 rms distances with one normal direction, and tends to 1.41 with many.
    return torch.cat(parts) * stars.radius[:, None] / (1.41 - 0.46 / (stars.center.shape[1] - 1))


def split_forks(tree: Tree, stars: Stars) -> Stars:
    """Replace by two each ray whose points lie on two lines from the centre, too close for the star to tell."""
    parts = []
    for i in chunks(len(stars.radius), _SAMPLED * stars.directions[0].numel(), stars.radius.device):
        part = items(stars, i)
        for factor in _FORK_RADII:
            part = _split(tree, part, factor * stars.radius[i])
        parts.append(part)
    return join_stars(parts)


def _split(tree: Tree, stars: Stars, radius: Tensor) -> Stars:
    r, across, own, density = _ray_points(tree, stars, radius)
    trend = torch.stack([torch.ones_like(r), r, r.square()], -1) * own[..., None]
    rest = across * own[..., None] - trend @ least_squares(trend, across * own[..., None])[0]
    scatter = rest.mT @ rest
    axis = unit(rest.gather(2, norm(rest).argmax(-1)[..., None, None].expand_as(rest[:, :, :1])))
    for _ in range(3):
        axis = unit(axis @ scatter)
    side, height = (rest * axis).sum(-1) > 0, (across * axis).sum(-1, keepdim=True) * own[..., None]
    for sweep in range(4):
        design = torch.cat([trend, trend[..., :2] * side[..., None]], -1)
        fit = least_squares(design, height)[0]
        gap = (trend[..., :2] @ fit[..., 3:, :])[..., 0]
        if sweep < 3:
            side = (height - trend @ fit[..., :3, :])[..., 0] > gap / 2
    total, upper = own.sum(-1), (own * side).sum(-1)
    noise = norm((height - design @ fit)[..., 0]) / (total - 5).clamp(min=1).sqrt()
    start, opening = fit[..., 3, 0], fit[..., 4, 0]
    fork = (upper.minimum(total - upper) >= _FORK_POINTS) & (opening > 0.03) & (opening < 1.1 * _CONE)
    fork &= (start + opening > _FORK_GAP * noise) & (start.abs() < 0.1 * opening + noise) & stars.valid[:, None]
    fork &= noise < 1.2 * stars.width / radius[:, None]
    # Two branches run side by side, so the side flips from point to point; one kinked branch flips it once or twice.
    order = (r + 9 * (1 - own)).argsort(-1)
    flips = (side.gather(2, order).diff(dim=-1) * own.gather(2, order)[..., 1:]).sum(-1)
    fork &= flips > 1.5 * upper * (1 - upper / total.clamp(min=1))
    # A ray that has gained a branch's worth of points has caught a neighbour that strayed from its own.
    fork &= (density < 1.4 * stars.density) & (density >= 0.65 * stars.density).all(-1, keepdim=True)
    inner = own * (r < 0.55)
    fork &= torch.minimum((inner * side).sum(-1), (inner * ~side).sum(-1)) > 0.15 * upper.minimum(total - upper)
    if not bool(fork.any()):
        return stars
    share, aside = upper / total.clamp(min=1) * fork, ((start + opening) * fork)[..., None] * axis[:, :, 0]
    width = choose(fork, noise * radius[:, None], stars.width)
    v = stars.directions - share[..., None] * aside
    return stars._replace(
        directions=unit(torch.cat([v, v + aside], 1)),
        density=torch.cat([stars.density * (1 - share), stars.density * share], 1),
        width=torch.cat([width, width], 1),
        radius=radius.where(fork.any(-1), stars.radius),
    ).slots()
