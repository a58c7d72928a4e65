"""A closer look at each ray of a star, on the points themselves: its true thickness, and whether it is two."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg import least_squares
from ..tensors import choose, chunks, items, norm, take, unit
from ..tree import Tree
from .stars import Stars, join_stars

_SAMPLED = 768
_CONE = 0.3
_FORK_RADII = (1.0, 1.6, 2.5, 4.0)
# Two lines must end this many residual sds apart: one band, cut in half, gives 2.7 to 3.5.
# A few points can be cut more cleanly by chance, so the second figure, over their number, is added.
_FORK_GAP, _FORK_CHANCE = 5.0, 45.0
_FORK_POINTS = 16


class _RayPoints(NamedTuple):
    """Each ray's own points, in order along it; padding comes last."""

    along: Tensor  # (B, S, n) in units of the radius
    across: Tensor  # (B, S, n, D)
    own: Tensor  # (B, S, n) 0 for padding, else 1
    density: Tensor  # (B, S) of those points, per unit length


def _ray_points(tree: Tree, stars: Stars, radius: Tensor) -> _RayPoints:
    ball = tree.within(stars.center, radius, _SAMPLED, 0.3 * radius)
    y, slots = ball.offsets / radius[:, None, None], stars.density.shape[1]
    along, ray = (y @ stars.directions.mT).max(-1)
    across = y - along[..., None] * take(stars.directions, ray)
    close = norm(across) < _CONE * along + 2 * take(stars.width, ray) / radius[:, None]
    ray = ray.where(close & (ball.weights > 0) & (along > 0), slots)
    counts = ray.new_zeros(len(y), slots + 1).scatter_add_(1, ray, torch.ones_like(ray))[:, :slots]
    place = torch.arange(max(1, int(counts.max())), device=y.device)
    own = (place < counts[..., None]).to(y.dtype)
    rows = take(
        (ray + along.clamp(0, 1) / 2).argsort(-1),
        ((counts.cumsum(1) - counts)[..., None] + place).clamp(max=y.shape[1] - 1),
    )
    density = counts * ball.weights.amax(-1, keepdim=True) / (0.7 * radius[:, None])
    return _RayPoints(take(along, rows), take(across, rows), own, density)


def thickness(tree: Tree, stars: Stars) -> Tensor:
    """(B, S) rms distance from the branch, from each point to the next along it, which no smooth bend inflates."""
    parts = []
    for i in chunks(len(stars.radius), _SAMPLED * stars.center.shape[1], stars.radius.device):
        _, across, own, _ = _ray_points(tree, items(stars, i), stars.radius[i])
        jumps = norm(across - across.roll(1, 2)).where(own * own.roll(1, 2) > 0, torch.nan)
        parts.append(jumps.nanmedian(-1).values.nan_to_num(0))
    # The median jump is 0.95 rms distances with one normal direction, and tends to 1.41 with many.
    return torch.cat(parts) * stars.radius[:, None] / (1.41 - 0.46 / (stars.center.shape[1] - 1))


def split_forks(tree: Tree, stars: Stars) -> Stars:
    """Replace by two each ray whose points lie on two curves from the centre, too close for the star to tell."""
    parts = []
    for i in chunks(len(stars.radius), _SAMPLED * stars.center.shape[1], stars.radius.device):
        part = items(stars, i)
        density, steady = part.density, part.valid
        for factor in _FORK_RADII:
            radius = stars.radius[i] * torch.where(steady, factor, 1.0)
            points = _ray_points(tree, part, radius)
            # Once a ray gains or loses a branch's worth of points, the cones no longer hold their own branches.
            steady = steady & ((points.density <= 1.5 * density) & (points.density >= 0.6 * density)).all(-1)
            if not bool(steady.any()):
                break
            split = _split(part, points, radius, steady)
            steady, density = steady & (split.count == part.count), points.density
            extra = split.density.shape[1] - density.shape[1]
            part, density = split, torch.nn.functional.pad(density, (0, extra))
        parts.append(part)
    return join_stars(parts)


def _two_curves(points: _RayPoints) -> tuple[Tensor, Tensor, Tensor]:
    """Each point's side (B, S, n), the gap's coefficients of r and r^2 (B, S, 2), and the residual sd (B, S)."""
    r, across, own, _ = points
    trend = torch.stack([torch.ones_like(r), r, r.square()], -1) * own[..., None]
    rest = across * own[..., None] - trend @ least_squares(trend, across * own[..., None])[0]
    scatter = rest.mT @ rest
    axis = unit(rest.gather(2, norm(rest).argmax(-1)[..., None, None].expand_as(rest[:, :, :1])) @ scatter @ scatter)
    height = (across * axis).sum(-1, keepdim=True) * own[..., None]
    later = (rest * axis).sum(-1) > 0
    for _ in range(3):
        side = later
        design = torch.cat([trend, trend[..., 1:] * side[..., None]], -1)
        fit = least_squares(design, height)[0]
        later = (height - trend @ fit[..., :3, :] > trend[..., 1:] @ fit[..., 3:, :] / 2)[..., 0]
    noise = norm((height - design @ fit)[..., 0]) / (own.sum(-1) - 5).clamp(min=1).sqrt()
    return side, fit[..., 3:, 0], noise


def _split(stars: Stars, points: _RayPoints, radius: Tensor, steady: Tensor) -> Stars:
    side, gap, noise = _two_curves(points)
    r, own = points.along, points.own
    total, upper = own.sum(-1), (own * side).sum(-1)
    inner_gap, outer_gap = (gap @ gap.new_tensor([at, at * at]) for at in (0.4, 0.85))
    fewer = upper.minimum(total - upper)
    fork = steady[:, None] & (fewer >= _FORK_POINTS)
    fork &= inner_gap.maximum(outer_gap) > (_FORK_GAP + _FORK_CHANCE / fewer) * noise
    fork &= inner_gap.minimum(outer_gap) > 2 * noise
    # Curves that leave the centre together, at an angle; a later fork has none there.
    fork &= (gap[..., 0] > 0.03) & (gap[..., 0] < 1.5 * _CONE) & (gap[..., 1] < 3 * gap[..., 0])
    fork &= noise < 1.2 * stars.width / radius[:, None] + 0.005
    # Two branches run side by side, so the side flips from point to point; one kinked branch flips it once or twice.
    flips = (side.diff(dim=-1) * own[..., 1:]).sum(-1)
    fork &= flips > 1.5 * upper * (1 - upper / total.clamp(min=1))
    quarters = own[..., None] * (((r - 0.3) / 0.175).floor()[..., None] == torch.arange(4, device=r.device))
    for half in (side, ~side):
        held = (quarters * half[..., None]).sum(2)
        fork &= held.amin(-1) > 0.35 * held.mean(-1)
    if not bool(fork.any()):
        return stars
    # The new rays go through the mean direction of their own points.
    pointers = (points.across + r[..., None] * stars.directions[:, :, None]) * own[..., None]
    lower, higher = (unit((pointers * mask[..., None]).sum(2)) for mask in (~side, side))
    share, split = upper / total.clamp(min=1) * fork, fork.any(-1)
    width = choose(fork, noise.clamp(min=0.02) * radius[:, None], stars.width)
    return stars._replace(
        directions=torch.cat([choose(split, choose(fork, lower, unit(lower + higher)), stars.directions), higher], 1),
        density=torch.cat([stars.density * (1 - share), stars.density * share], 1),
        width=torch.cat([width, width], 1),
        radius=radius.where(split, stars.radius),
    ).slots()
