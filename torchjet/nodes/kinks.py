"""Gentle kinks, which a smooth series would follow at the price of a wrong jet at the centre."""

import torch
from torch import Tensor

from ..linalg import least_squares
from ..tensors import norm, unit

# In chi-square: a hinge must beat a straight line by the first, and a cubic, which has as many unknowns, by the second.
_OVER_LINE, _OVER_CUBIC = 22.0, 4.0
# A hinge that leaves this many times the noise is not the explanation.
_WORST_FIT = 3.0
_FIRST_HINGE = 3
# Hinges with only empty bins between them are one hinge. This keeps rounding from telling them apart: the last wins.
_TIE = 1e-4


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
    hinges = beyond_line((x[..., None] - x[..., None, _FIRST_HINGE:-1]).clamp(min=0) * root)
    shares = (torch.arange(_FIRST_HINGE, bins - 2, dtype=x.dtype, device=x.device) - 0.5) / bins
    # Two neighbouring hinges together can put the kink anywhere between their bins.
    hinges, floor = hinges.mT, _TIE * norm(line[..., 1])[..., None, None]
    first = hinges[:, :, :-1] / norm(hinges[:, :, :-1])[..., None].hypot(floor).clamp(min=1e-150)
    second = hinges[:, :, 1:] - (hinges[:, :, 1:] * first).sum(-1, keepdim=True) * first
    second = second / norm(second)[..., None].hypot(floor).clamp(min=1e-150)
    gain = ((first @ across).square().sum(-1) + (second @ across).square().sum(-1)) * (1 + _TIE * shares)
    gain, best = (gain * (shares >= least[..., None])).max(-1)
    # Where neither fits, the bins' misfit sets the scale of a real difference.
    noise = ((across.square().sum((2, 3)) - gain) / (bins * (means.shape[-1] - 1))).clamp(min=1)
    kinked = (gain > _OVER_LINE * noise) & (gain > cubic + _OVER_CUBIC * noise) & (noise < _WORST_FIT)
    return shares[best].where(kinked, 1)
