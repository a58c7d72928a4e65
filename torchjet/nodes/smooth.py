"""The smooth fit at a junction: expectation-maximisation of curved tubes and background."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..estimate import Estimate, summarize
from ..geometry.curves import Curves, Grid
from ..linalg import factorize
from ..tensors import blend, choose, norm, unit
from ..tune import T
from .branches import evenly
from .kinks import share_before_kink
from .maximize import MassModel, ShapeModel, overlap_doubt
from .members import Members
from .tally import Profile, Tally, tally

# The slack of the tubes in each pass, as a share of the arc length.
_SLACK = (0.008, 0.003, 0.002, 0.002)
# A bend nearer the centre than this many thicknesses is texture, not a kink.
_LEAST_KINK = 10.0


class Fit(NamedTuple):
    """The state between passes."""

    curves: Curves
    profile: Profile
    members: Members


class _Pass(NamedTuple):
    fit: Fit
    counted: Tally
    shape: ShapeModel
    mass: MassModel


def _pass(fit: Fit, grid: Grid, slack: float, hold: Tensor, tie: Tensor, moving: Tensor | None = None) -> _Pass:
    """One round of expectation and maximisation. With `moving` (B,), the other junctions stay as they are."""
    curves, profile, members = fit
    counted, arc = tally(curves, grid, profile, slack, members)
    doubt = overlap_doubt(curves, grid, counted, profile.sd)
    shape, mass = ShapeModel(curves, grid, counted, doubt, hold, tie), MassModel(curves, grid, counted, doubt, profile.sd)
    turned = shape.best()
    # The step is linear in the centre's move, so it is trusted over only a part of the shortest branch.
    room = T("room", 0.15) * curves.length.where(curves.real, torch.inf).amin(-1)
    turned = shape.start.lerp(turned, (room / norm(turned[:, : curves.center.shape[1]] - curves.center)).clamp(max=1)[:, None])
    moved = curves.with_vector(torch.cat([turned, mass.best()], 1))
    # A window's far end stays where it is.
    slide = ((moved.center - curves.center)[:, None] * curves.jets().directions).sum(-1)
    fitted = Profile(shape.thickness(turned), (counted.strays.sum(-1) + 0.1) / curves.length, profile.halo)
    moved, arc = moved.with_length(moved.length - slide), arc - slide.flatten()[members.branch]
    if moving is not None:
        moved, fitted = moved.where(moving, curves), blend(moving, fitted, profile)
        arc = arc.where(moving[members.branch // curves.real.shape[1]], members.arc)
    return _Pass(Fit(moved, fitted, members._replace(arc=arc)), counted, shape, mass)


def fit_smooth(fit: Fit, hold: Tensor, bins: int) -> Estimate:
    """In the frames of `fit.members`. `hold` (B,) is the sd that holds the centre where the data leave it free."""
    grid = Grid.at(evenly(hold.new_ones(()), bins))
    tie, unsure = torch.zeros_like(fit.curves.length), torch.zeros_like(fit.curves.center)
    for number, slack in enumerate(_SLACK):
        fit, counted, shape, mass = _pass(fit, grid, slack, hold, tie)
        if number == 0:
            fit, tie, unsure = _settle_narrow_forks(fit, grid, hold)
        if number in (1, 2):
            least = _LEAST_KINK * fit.profile.sd / fit.curves.length
            share = share_before_kink(shape.target - fit.curves.center[:, None, None], shape.weight, least)
            fit = fit._replace(curves=fit.curves.with_length(fit.curves.length * share))
    curves = shape.curves
    turned, bend, direction, center = shape.posterior(shape.best())
    filled, slope = mass.posterior(mass.best())
    curves, held = curves.with_vector(torch.cat([turned, filled], 1)), counted.mass.sum(-1)
    hessian = shape.expand(turned).penalized(turned, shape.loose).hessian
    thickness = ((fit.profile.sd.square() * held).sum(-1) / held.sum(-1)).sqrt()
    tolerance = 0.1 + 3 * held.where(curves.real, torch.inf).amin(-1).rsqrt()
    return summarize(curves, slope, bend, hessian, curves.length, thickness, tolerance)._replace(
        center_covariance=center + unsure[:, :, None] * unsure[:, None],
        direction_variance=direction.diagonal(0, -2, -1).sum(-1),
        misfit=_misfit(shape, turned, counted),
    )


def _settle_narrow_forks(fit: Fit, grid: Grid, hold: Tensor) -> tuple[Fit, Tensor, Tensor]:
    """Slide forks of a small angle to their centres, and tie the two tangents where the data show no angle.

    Also returns the ties (B, S), and how far (B, D) an angle too small to see could have moved the centre.
    """
    v, slots = fit.curves.jets().directions, fit.curves.real.shape[1]
    cosine, closest = (v @ v.mT).triu(1).flatten(1).max(-1)
    narrow, none = cosine > math.cos(math.radians(T("narrow", 25))), torch.zeros_like(fit.curves.length)
    if not bool(narrow.any()):
        return fit, none, torch.zeros_like(fit.curves.center)
    slot = torch.arange(slots, device=v.device)
    pair = (slot == closest[:, None] // slots).to(v) - (slot == closest[:, None] % slots).to(v)
    fit = _slide(fit, grid, hold, none, narrow)
    shape = _pass(fit, grid, _SLACK[-1], 10 * hold, none).shape
    opening, by_turn = shape.opening(fit.curves, pair)
    hessian = shape.expand(shape.start).penalized(shape.start, shape.loose).hessian
    jets = fit.curves.jets()
    parting = (pair[..., None] * jets.curvatures).sum(1)
    error = norm(factorize(hessian, 1e-12).whiten((unit(parting)[:, None] @ by_turn).mT)[..., 0])
    angle = norm(opening)
    # The angle enters through its square, so the likelihood ratio is a quarter of this Wald statistic.
    tied = narrow & (angle < 2 * T("tiez", 2.5) * error) & (norm(parting) * fit.curves.length.amax(-1) > T("parting", 2.0) * angle)
    tie = pair * tied[:, None]
    unseen = angle.maximum((2 * angle * error).sqrt()) / norm(parting).clamp(min=1e-9)
    axis = unit((pair.abs()[..., None] * jets.directions).sum(1))
    return _slide(fit, grid, hold, tie, tied), tie, choose(tied, axis * unseen[:, None], 0 * axis)


def _slide(fit: Fit, grid: Grid, hold: Tensor, tie: Tensor, moving: Tensor) -> Fit:
    for _ in range(T("slides", 8)):
        if not bool(moving.any()):
            break
        before, fit = fit, _pass(fit, grid, _SLACK[-1], hold, tie, moving).fit
        moving = moving & (norm(fit.curves.center - before.curves.center) > T("settled", 0.3) * fit.profile.sd.amax(-1))
    return fit


def _misfit(shape: ShapeModel, x: Tensor, counted: Tally) -> Tensor:
    """(B,) how far the bins' means miss the curves, over what counting noise and the tube's own radius allow."""
    curves, gap = shape.misfit(x)
    variance = shape.sd.square()[..., None] * (gap.shape[-1] - 1)
    weight = counted.certain.clamp(max=T("misfitcap", 4.0))
    excess = (weight * gap.square().sum(-1) / variance).sum(-1) / weight.clamp(max=1).sum(-1).clamp(min=1)
    return (excess / T("misfit", 3.0)).sqrt().where(curves.real, 0).amax(-1)
