"""The expectation step of the likelihood fit: share each point among the branches, and total it in bins along them.

The points are a Poisson process. A branch adds density(r) Phi(r / tau) N(e; tau^2) at arc length r and normal
offset e, and an even background fills a wider tube around it.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..geometry.curves import Curves, Grid
from ..tensors import chunks, norm

# The background's tube ends this many sds beyond a typical point of the branch.
_HALO = 5.0


class Tally(NamedTuple):
    """By item, branch and bin."""

    mass: Tensor  # (B, S, G) expected number of the branch's points
    certain: (
        Tensor  # (B, S, G) the same with squared shares: what the bin is worth, given the doubt about whose they are
    )
    offset: Tensor  # (B, S, G, D) summed normal offsets
    scatter: Tensor  # (B, S, G) summed squared normal offsets
    strays: Tensor  # (B, S) mass of the background
    tip: Tensor  # (B, S) points in the tube short of `Profile.tip`, those behind the centre too


class Profile(NamedTuple):
    sd: Tensor  # (B, S) thickness
    background: Tensor  # (B, S) its mass per unit length
    tip: Tensor  # (B, S) the arc length up to which `Tally.tip` counts


def tally(curves: Curves, grid: Grid, profile: Profile, slack: float, y: Tensor, weights: Tensor) -> Tally:
    """Of points y (B, n, D). `slack` widens the tubes in proportion to arc length, for curves that are still rough."""
    bins, dim = len(grid.t), y.shape[2]
    nodes, tangents = curves.positions(grid), curves.tangents(grid)
    step = (curves.length / bins)[..., None]
    bends = torch.gradient(tangents, dim=2, edge_order=2)[0] / step[..., None]
    r = grid.t * curves.length[..., None]
    sd = profile.sd[..., None].hypot(slack * (r + 0.1 * curves.length[..., None]))
    halo = math.sqrt(dim - 1) + _HALO
    log_ball = (dim - 1) / 2 * math.log(math.pi) - math.lgamma((dim + 1) / 2) + (dim - 1) * math.log(halo)
    peak = (curves.log_density(grid) - (dim - 1) * (sd * math.sqrt(2 * math.pi)).log()).exp()
    floor = (profile.background * curves.real)[..., None] * (-log_ball - (dim - 1) * sd.log()).exp()
    # One row a node, as columns, so that the work on points below runs along contiguous memory.
    table = torch.cat([nodes, tangents, bends, torch.stack([r, sd, peak, floor], -1)], -1).mT.contiguous()
    # Tracing stopped before a branch turned back, so distance from the centre finds the nearest node.
    radii = norm(nodes - curves.center[:, None, None]).cummax(-1).values
    edges = (radii[..., 1:] + radii[..., :-1]) / 2
    totals = y.new_zeros(*r.shape[:2], dim + 5, bins + 1)
    for part in chunks(y.shape[1], table[..., 0].numel() // 4, y.device):
        x, count = y[:, part].mT[:, None].contiguous(), weights[:, None, part]
        gap = norm(y[:, part] - curves.center[:, None])[:, None].expand(-1, r.shape[1], -1).contiguous()
        rows = table.gather(3, torch.searchsorted(edges, gap)[:, :, None].expand(-1, -1, table.shape[2], -1))
        node, tangent, bend, rest = rows.split([dim, dim, dim, 4], 2)
        arc, width, height, level = rest.unbind(2)
        e = x - node
        ahead = (e * tangent).sum(2)
        e = e.addcmul_(tangent, ahead[:, :, None], value=-1).addcmul_(bend, ahead.square()[:, :, None], value=-0.5)
        squared, arc = e.square().sum(2), arc + ahead
        spread, begun = squared / width.square(), arc / width
        near = (spread < halo**2) & (arc < 1.2 * curves.length[..., None]) & (begun > -2 * halo)
        branch = height * (spread * (-0.5 * math.log2(math.e))).clamp_(min=-200).exp2_() * near
        branch *= (begun * 1.702).clamp_(-30, 30).sigmoid_()  # Phi, to within 0.01
        level = level * near
        scale = (branch + level).sum(1, keepdim=True).clamp_(min=1e-300).reciprocal_()
        share = branch * scale
        mass, place = share * count, (arc / step).floor_().clamp_(0, bins).long()
        scalars = torch.stack(
            [mass, mass * share, mass * squared, level * scale * count, near * count * (arc < profile.tip[..., None])],
            2,
        )
        values = torch.cat([scalars, e * mass[:, :, None]], 2)
        totals.scatter_add_(3, place[:, :, None].expand_as(values), values)
    totals = totals[..., :bins]
    mass, certain, scatter, strays, inside = totals[:, :, :5].unbind(2)
    return Tally(mass, certain, totals[:, :, 5:].mT, scatter, strays.sum(-1), inside.sum(-1))


def exposure(curves: Curves, sd: Tensor, bins: int) -> Tensor:
    """(B, S, G) the length of branch whose points land in each bin; thickness smears some behind the centre."""
    x = torch.arange(1, bins + 1, dtype=sd.dtype, device=sd.device) * (curves.length / bins / sd)[..., None]
    reached = x * torch.special.ndtr(x) + (-0.5 * x.square()).clamp(min=-100).exp() / math.sqrt(2 * math.pi)
    return sd[..., None] * reached.diff(dim=-1, prepend=torch.zeros_like(x[..., :1]))
