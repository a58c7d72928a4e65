"""Forks of a small angle, down to branches that part along a shared tangent.

Such branches overlap for long, so the graph puts their node at the crotch, well past the centre. The fit slides it
back twice: with a free angle, and with the two tangents tied. The likelihood ratio then chooses between the two.
"""

import math

import torch
from torch import Tensor

from ..geometry.curves import Grid
from ..tensors import norm, unit
from ..tune import T
from .passes import Fit, one_pass


def settle_narrow_forks(fit: Fit, grid: Grid, slack: float) -> tuple[Fit, Tensor]:
    """Also returns how far (B, D) an angle too small to see may have moved each centre."""
    directions, slots = fit.curves.jets().directions, fit.curves.real.shape[1]
    cosine, closest = (directions @ directions.mT).triu(1).flatten(1).max(-1)
    slot = torch.arange(slots, device=cosine.device)
    pair = (slot == closest[:, None] // slots).to(cosine) - (slot == closest[:, None] % slots).to(cosine)
    held = (fit.curves.density[..., 0].exp() * fit.curves.length).where(pair != 0, torch.inf).amin(-1)
    narrow = (cosine > math.cos(math.radians(T("narrow", 40)))) & (held > T("narrown", 100))
    unsure = torch.zeros_like(fit.curves.center)
    if not bool(narrow.any()):
        return fit, unsure
    free, pair = fit.part(narrow), pair[narrow]
    free = _slide(free._replace(restraints=free.restraints._replace(stiff=torch.ones_like(held[narrow]))), grid, slack)
    jets = free.curves.jets()
    opening, parting = ((pair[..., None] * x).sum(1) for x in (jets.directions, jets.curvatures))
    # At their present curvatures, the tangents would agree this far back.
    back = norm(opening) / norm(parting).clamp(min=1e-9)
    stem = free.curves.length.where(free.curves.real, torch.inf).amin(-1)
    possible, doubt = back < T("back", 0.4) * stem, torch.zeros_like(opening)
    if bool(possible.any()):
        loose = free.part(possible)
        tied = _slide(loose._replace(restraints=loose.restraints._replace(tie=pair[possible])), grid, slack)
        loss = _log_posterior(loose, grid, slack) - _log_posterior(tied, grid, slack)
        if T("dbg", 0): print("loss", loss, back, loose.curves.center, tied.curves.center)
        better = loss < T("tie", 4.0)
        doubt[possible] = loose.curves.center - tied.curves.center
        axis = unit((pair.abs()[..., None] * jets.directions).sum(1))
        # A small angle opens a gap of angle^2 / (2 parting), which hides in the error of the tubes' axes.
        hidden = (T("hidden", 0.5) * free.profile.sd.amax(-1) / norm(parting).clamp(min=1e-9)).sqrt()
        chosen = possible.index_put((possible,), better)
        close = possible.index_put((possible,), loss < 4 * T("tie", 4.0)) | (norm(doubt) < 2 * hidden)
        doubt = axis * (norm(doubt).maximum(hidden * chosen) * close)[:, None]
        free = free.with_part(chosen, tied.part(better))
    free = free._replace(restraints=free.restraints._replace(stiff=0 * free.restraints.stiff))
    return fit.with_part(narrow, free), unsure.index_put((narrow,), doubt)


def _slide(fit: Fit, grid: Grid, slack: float) -> Fit:
    moving = torch.ones_like(fit.curves.real[:, 0])
    for _ in range(T("slides", 12)):
        before = fit.part(moving)
        after = one_pass(before, grid, slack).fit
        fit = fit.with_part(moving, after)
        step = norm(after.curves.center - before.curves.center)
        moving = moving.index_put((moving,), step > T("settled", 0.2) * after.profile.sd.amax(-1))
        if not bool(moving.any()):
            break
    return fit


def _log_posterior(fit: Fit, grid: Grid, slack: float) -> Tensor:
    _, counted, shape, mass = one_pass(one_pass(fit, grid, slack).fit, grid, slack)
    expected = (mass.expected(mass.start) * fit.curves.real[..., None] - counted.mass).sum((1, 2))
    return counted.log_likelihood - expected - 0.5 * (shape.loose * shape.start.square()).sum(-1)
