"""Where a fitted branch is not one smooth curve: gentle kinks, lost ends, shallow crossings, and pairs taken for one.

Tracing steps over these, and a smooth fit would spread them back to the centre.
"""

import torch
from torch import Tensor

from ..geometry.curves import Curves
from ..linalg import least_squares
from ..tensors import unit
from .tally import Tally

# In chi-square: a hinge must beat a straight line by the first, and a cubic, which has as many unknowns, by the second.
_OVER_LINE, _OVER_CUBIC = 20.0, 2.0
_FIRST_HINGE, _HINGE_STEP = 4, 2
# Extra variance, in squared thicknesses, of a pair about two thicknesses apart.
_FAN, _FAN_POINTS = 1.0, 30
# Bins that a count is compared with; and the tenths from which a widening is no longer local.
_RUN, _LOCAL = 4, 3


def share_before_kink(means: Tensor, precision: Tensor, least: Tensor) -> Tensor:
    """(B, S) the share of each branch up to its kink, or 1, from its bins' centres (B, S, G, D) and their precisions.

    No kink is looked for short of the share `least` (B, S).
    """
    chord = unit(means.sum(2, keepdim=True))
    along = (means * chord).sum(-1)
    root = precision.sqrt()[..., None]
    across, x = (means - along[..., None] * chord) * root, along / along.amax(-1, keepdim=True).clamp(min=1e-30)
    line = torch.stack([torch.ones_like(x), x], -1) * root

    def beyond_line(columns: Tensor) -> Tensor:
        return columns - line @ least_squares(line, columns)[0]

    across, bins = beyond_line(across), x.shape[-1]
    smooth = beyond_line(torch.stack([x.square(), x**3], -1) * root)
    cubic = (smooth @ least_squares(smooth, across)[0]).square().sum((2, 3))
    hinges = beyond_line((x[..., None] - x[..., None, _FIRST_HINGE : bins - 1 : _HINGE_STEP]).clamp(min=0) * root)
    shares = (torch.arange(_FIRST_HINGE, bins - 1, _HINGE_STEP, dtype=x.dtype, device=x.device) - 0.5) / bins
    gain = (hinges.mT @ across).square().sum(-1) / hinges.square().sum(2).clamp(min=1e-30)
    gain, best = (gain * (shares >= least[..., None])).max(-1)
    # Where neither fits, the bins' misfit sets the scale of a real difference.
    noise = ((across.square().sum((2, 3)) - gain) / (bins * (means.shape[-1] - 1))).clamp(min=1)
    kinked = (gain > _OVER_LINE * noise) & (gain > cubic + _OVER_CUBIC * noise) & (noise < 3)
    return shares[best].where(kinked, 1)


def share_before_gap(counted: Tally, weights: Tensor) -> Tensor:
    """(B, S) the share of each branch up to where, in its outer half, the count collapses; or 1."""
    count = counted.mass / weights.amax(-1).clamp(min=1)[:, None, None]
    bins = count.shape[-1]
    before = count.unfold(-1, _RUN, 1).mean(-1)[..., bins // 2 - _RUN : -1]
    # Square roots of counts have an sd of one half.
    collapsed = count[..., bins // 2 :].sqrt() < 0.85 * before.sqrt() - 1.8
    return ((collapsed.byte().argmax(-1) + bins // 2 - 2).to(count) / bins).where(collapsed.any(-1), 1)


def fans_out(curves: Curves, counted: Tally) -> Tensor:
    """(B,) whether a branch is much wider than it starts, early on or for long, as two are that were taken for one."""
    wide = _wide_tenths(curves, counted)
    return (wide[..., :_LOCAL].any(-1) | (wide[..., :-1].sum(-1) >= _LOCAL)).any(-1)


def share_before_crossing(curves: Curves, counted: Tally) -> Tensor:
    """(B, S) the share of each branch up to where another curve briefly widens it; or 1."""
    wide = _wide_tenths(curves, counted)
    first = wide.byte().argmax(-1)
    return (first.to(curves.length) / 10).where((first >= _LOCAL) & (wide.sum(-1) < _LOCAL), 1)


def _wide_tenths(curves: Curves, counted: Tally) -> Tensor:
    """(B, S, 10) the tenths of each branch whose points scatter clearly more than those of its first."""
    within = counted.scatter - counted.offset.square().sum(-1) / counted.mass.clamp(min=1e-9)
    squares, mass = (x.unflatten(-1, (10, -1)).sum(-1) for x in (within, counted.mass))
    variance, normals = squares / mass.clamp(min=1), curves.center.shape[1] - 1
    noise = 5 * (2 / normals * (1 / mass + 1 / mass[..., :1])).sqrt()
    usual = variance[..., :1] * (1 + noise + _FAN / normals) + (1e-3 * curves.length[..., None]) ** 2
    return (variance > usual) & (mass.minimum(mass[..., :1]) > _FAN_POINTS)
