"""The refined fit to points: expectation-maximisation of a mixture of curved tubes and background."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..estimate import Estimate, summarize
from ..geometry.curves import Curves, Grid
from ..tensors import blend, norm, unit
from ..tree import Neighbours, Tree
from .faults import fans_out, share_before_crossing, share_before_gap, share_before_kink
from .maximize import FINEST, MassModel, ShapeModel, best_unknowns
from .stars import Stars
from .tally import Profile, Tally, tally

TURN_TERMS, _DENSITY_TERMS = 11, 10
_BINS = 40
# Slack of the tubes, and the most points used, in each pass.
_PASSES = ((0.03, 1024), (0.012, 2048), (0.004, 2**21), (0.002, 2**21))
# A bend nearer the centre than this many thicknesses is texture, not a kink.
_KINK_PASSES, _LEAST_KINK = (2, 3), 10.0
_RECENTER_PASSES, _SETTLED = 24, 0.003


class _Pass(NamedTuple):
    """One round of expectation and maximisation, with the two models that it minimised."""

    curves: Curves
    profile: Profile
    counted: Tally
    shape: ShapeModel
    mass: MassModel


def _bins(count: int, like: Tensor) -> Grid:
    return Grid.at((torch.arange(count, dtype=like.dtype, device=like.device) + 0.5) / count)


def _first_profile(curves: Curves, sd: Tensor) -> Profile:
    return Profile(sd.maximum(FINEST * curves.length), 0.05 * curves.density[..., 0].exp(), curves.length / _BINS)


def _pass(curves: Curves, grid: Grid, profile: Profile, slack: float, ball: Neighbours, size: Tensor) -> _Pass:
    counted = tally(curves, grid, profile, slack, ball.offsets / size[:, None, None], ball.weights)
    shape, mass = ShapeModel(curves, grid, counted, profile), MassModel(curves, grid, counted, profile)
    turned = best_unknowns(shape)
    curves = curves.with_vector(torch.cat([turned, best_unknowns(mass)], 1))
    profile = profile._replace(sd=shape.thickness(turned), background=(counted.strays + 0.1) / curves.length)
    return _Pass(curves, profile, counted, shape, mass)


def recenter(tree: Tree, stars: Stars) -> Stars:
    """Refit stars as arcs. Where two branches part slowly, straight rays cross far from where the branches do."""
    size, grid = stars.radius[:, None], _bins(_BINS // 2, stars.radius)
    curves = Curves.rays(0 * stars.center, stars.directions, stars.density * size, 1.5 * torch.ones_like(stars.width))
    curves, ball = curves.with_terms(2, 1), tree.within(stars.center, 2 * stars.radius, _PASSES[1][1])
    profile = _first_profile(curves, stars.width / size)
    moving = torch.ones_like(stars.valid)
    for _ in range(_RECENTER_PASSES):
        moved, profile, *_ = _pass(curves, grid, profile, _PASSES[1][0], ball, stars.radius)
        curves, moving = moved.where(moving, curves), moving & (norm(moved.center - curves.center) > _SETTLED)
        if not bool(moving.any()):
            break
    chords = curves.positions(Grid.at(size.new_tensor([0.6])))[:, :, 0] - curves.center[:, None]
    fitted = stars._replace(
        center=stars.center + size * curves.center, directions=unit(chords) * curves.real[..., None]
    )
    return blend(norm(curves.center) < 0.7, fitted, stars)


def fit_points(tree: Tree, origin: Tensor, size: Tensor, curves: Curves, sd: Tensor) -> tuple[Estimate, Tensor]:
    """Refine traced curves of thickness sd (B, S), in the frames x = origin + size * y. Also `fans_out`."""
    grid, curves = _bins(_BINS, sd), curves.with_terms(curves.turn.shape[2], _DENSITY_TERMS)
    profile = _first_profile(curves, sd)
    extent = ((norm(curves.positions(grid)).amax(-1) * 1.1 + 4 * sd) * curves.real).amax(-1) * size
    balls = {most: tree.within(origin, extent, most) for most in {most for _, most in _PASSES}}
    for number, (slack, most) in enumerate(_PASSES, 1):
        curves, profile, counted, shape, mass = _pass(curves, grid, profile, slack, balls[most], size)
        if number < len(_PASSES):
            curves, profile = _slide_to_tip(curves, counted, profile, closely=number >= 2)
        if number in _KINK_PASSES:
            share = share_before_kink(
                shape.target - curves.center[:, None, None], shape.weight, _LEAST_KINK * profile.sd / curves.length
            )
            share = share.minimum(share_before_gap(counted, balls[most].weights))
            if number == _KINK_PASSES[-1]:
                share = share.minimum(share_before_crossing(curves, counted))
            curves = curves.with_length(curves.length * share)
    turned, filled = curves.vector().tensor_split([shape.start.shape[1]], 1)
    turned, bend = shape.posterior(turned)
    filled, slope = mass.posterior(filled)
    curves = curves.with_vector(torch.cat([turned, filled], 1))
    held = counted.mass.sum(-1)
    hessian = shape.expand(turned).penalized(turned, shape.loose).hessian
    thickness = ((profile.sd.square() * held).sum(-1) / held.sum(-1)).sqrt()
    tolerance = 0.1 + 3 * held.where(curves.real, torch.inf).amin(-1).rsqrt()
    return summarize(curves, slope, bend, hessian, curves.length, thickness, tolerance), fans_out(curves, counted)


def _slide_to_tip(curves: Curves, counted: Tally, profile: Profile, closely: bool) -> tuple[Curves, Profile]:
    """No other branch crosses a lone one, so its start goes where the count of its first points says."""
    density = counted.mass[..., 1:4].mean(-1).clamp(min=1) * _BINS / curves.length
    missing = (profile.tip - counted.tip / density)[:, :1] * (curves.real.sum(-1, keepdim=True) == 1)
    tip = 3 * profile.sd + 0.2 * profile.tip + 8 / density if closely else profile.tip
    return replace(curves, center=curves.center + missing * curves.jets().directions[:, 0]), profile._replace(tip=tip)
