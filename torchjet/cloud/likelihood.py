"""The refined fit to points: expectation-maximisation of a mixture of curved tubes and background."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..estimate import Estimate, summarize
from ..geometry.curves import Curves, Grid
from ..geometry.smoothness import PRIORS, STRAIGHT, average, loose_precision, plausibility, series_precision
from ..linalg import Quadratic, levenberg_marquardt
from ..tensors import blend, block_diagonal, norm, unit
from ..tree import Neighbours, Tree
from .faults import fans_out, share_before_crossing, share_before_gap, share_before_kink
from .stars import Stars
from .tally import Profile, Tally, exposure, tally

TURN_TERMS, _DENSITY_TERMS = 11, 10
_BINS = 40
# Slack of the tubes, and the most points used, in each pass.
_PASSES = ((0.03, 1024), (0.012, 2048), (0.004, 2**21), (0.002, 2**21))
# A bend nearer the centre than this many thicknesses is texture, not a kink.
_KINK_PASSES, _LEAST_KINK = (2, 3), 10.0
_RECENTER_PASSES, _SETTLED = 24, 0.003
# Of the window's length: no curve is placed better than this, which keeps the weights finite on exact data.
_FINEST = 1e-5
_CENTER_SD = 0.05
_MIXING = 1e-3
_THICKNESSES_PER_TERM = 15.0


class _Pass(NamedTuple):
    """One round of expectation and maximisation, with the two models that it minimised."""

    curves: Curves
    profile: Profile
    counted: Tally
    shape: "_Shape"
    mass: "_Mass"


def _bins(count: int, like: Tensor) -> Grid:
    return Grid.at((torch.arange(count, dtype=like.dtype, device=like.device) + 0.5) / count)


def _first_profile(curves: Curves, sd: Tensor) -> Profile:
    return Profile(sd.maximum(_FINEST * curves.length), 0.05 * curves.density[..., 0].exp(), curves.length / _BINS)


def _pass(curves: Curves, grid: Grid, profile: Profile, slack: float, ball: Neighbours, size: Tensor) -> _Pass:
    counted = tally(curves, grid, profile, slack, ball.offsets / size[:, None, None], ball.weights)
    shape, mass = _Shape(curves, grid, counted, profile), _Mass(curves, grid, counted, profile)
    turned = _minimum(shape)
    curves = curves.with_vector(torch.cat([turned, _minimum(mass)], 1))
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


def _minimum(part: "_Shape | _Mass") -> Tensor:
    def expand(x: Tensor) -> Quadratic:
        return part.expand(x).penalized(x, part.loose)

    return levenberg_marquardt(expand, part.start, iterations=part.iterations, rtol=1e-4, atol=0.01, damping=1e-9).point


def _too_fine(curves: Curves, series: Tensor, sd: Tensor) -> Tensor:
    """A flattened precision that rules out terms which vary within a few thicknesses: that is texture, not shape."""
    k = torch.arange(series.shape[2], dtype=sd.dtype, device=sd.device)
    barred = (k - 2) * _THICKNESSES_PER_TERM > (curves.length / sd)[..., None]
    return (barred * 1e10).to(sd)[..., None].expand_as(series).flatten(1)


def _dispersion(squares: Tensor, worth: Tensor, real: Tensor, terms: int) -> Tensor:
    """(B, S) how much worse the bins fit than counting noise explains. Real data are clumped and rough."""
    bins = (worth > 0.5).sum(-1)
    freedom = (bins - terms).clamp(min=0) + 4
    return ((squares.sum(-1) + 4) / freedom - (2 / freedom).sqrt()).clamp(min=1).where(real, 1)


class _Shape:
    """The centre and `turn`, from each bin's mean normal offset."""

    iterations = 2

    def __init__(self, curves: Curves, grid: Grid, counted: Tally, profile: Profile) -> None:
        self.curves, self.grid, self.counted = curves, grid, counted
        self.tangents = curves.tangents(grid)
        self.offsets = counted.offset / counted.mass.clamp(min=1e-9)[..., None]
        self.target = curves.positions(grid) + self.offsets
        self.start = torch.cat([curves.center, curves.turn.flatten(1)], 1)
        self.weight = counted.mass / self.thickness(self.start).square()[..., None]
        self.hold = torch.full_like(curves.center, _CENTER_SD**-2)
        self.barred = torch.cat([0 * self.hold, _too_fine(curves, curves.turn, profile.sd)], 1)
        self.loose = torch.cat([0 * self.hold, loose_precision(curves)[0]], 1) + self.barred

    def misfit(self, x: Tensor) -> tuple[Curves, Tensor]:
        curves = self.curves.with_vector(torch.cat([x, self.curves.density.flatten(1)], 1))
        gap = curves.positions(self.grid) - self.target
        return curves, gap - (gap * self.tangents).sum(-1, keepdim=True) * self.tangents

    def thickness(self, x: Tensor) -> Tensor:
        """(B, S), drawn toward the junction's own where a branch has few points."""
        mass, normals = self.counted.mass, self.curves.center.shape[1] - 1
        change = self.misfit(x)[1].square().sum(-1) - self.offsets.square().sum(-1)
        squares, held = (self.counted.scatter + mass * change).sum(-1).clamp(min=0) / normals, mass.sum(-1)
        shared = squares.sum(-1, keepdim=True) / held.sum(-1, keepdim=True).clamp(min=1e-9)
        return ((squares + 3 * shared) / (held + 1)).sqrt().maximum(_FINEST * self.curves.length)

    def expand(self, x: Tensor) -> Quadratic:
        curves, gap = self.misfit(x)
        dim, t = curves.center.shape[1], self.tangents[..., None]
        identity = torch.eye(dim, dtype=x.dtype, device=x.device).expand(*t.shape[:-1], dim)
        jacobian = torch.cat([identity, curves.position_jacobian(self.grid)], -1)
        root = self.weight.sqrt()[..., None]
        jacobian = ((jacobian - t * (t * jacobian).sum(-2, keepdim=True)) * root[..., None]).flatten(2, 3)
        residual = (gap * root).flatten(2)
        gram, gradient = jacobian.mT @ jacobian, (residual[:, :, None] @ jacobian)[:, :, 0]
        # Branches share only the centre.
        top = torch.cat([gram[..., :dim, :dim].sum(1), gram[..., :dim, dim:].transpose(1, 2).flatten(2)], 2)
        bottom = torch.cat([top[..., dim:].mT, block_diagonal(gram[..., dim:, dim:])], 2)
        gradient = torch.cat([gradient[..., :dim].sum(1), gradient[..., dim:].flatten(1)], 1)
        model = Quadratic(0.5 * residual.square().sum((1, 2)), gradient, torch.cat([top, bottom], 1))
        return model.penalized(x - self.start, torch.nn.functional.pad(self.hold, (0, x.shape[1] - dim)))

    def posterior(self, x: Tensor) -> tuple[Tensor, Tensor]:
        curves, gap = self.misfit(x)
        worth = self.counted.certain / self.thickness(x).square()[..., None]
        # The tubes' slack mixes thin branches near the centre, which shifts those bins by more than their noise.
        mixed = 1 - self.counted.certain / self.counted.mass.clamp(min=1e-9)
        worth = worth / (1 + worth * (mixed * _MIXING * curves.length[..., None]).square())
        squares = worth * gap.square().sum(-1) / (gap.shape[-1] - 1)
        self.weight = worth / _dispersion(squares, self.counted.certain, curves.real, curves.turn.shape[2])[..., None]
        precision, dim = series_precision(curves, curves.turn, (*PRIORS, STRAIGHT)), gap.shape[-1]
        return average(
            self.expand(x).penalized(x, self.barred),
            x,
            precision,
            plausibility(curves, (*PRIORS, STRAIGHT)),
            dim,
            curves.curvature_readout(dim, 0),
        )


class _Mass:
    """`density`, by Poisson regression on each bin's count."""

    iterations = 8

    def __init__(self, curves: Curves, grid: Grid, counted: Tally, profile: Profile) -> None:
        self.curves, self.counted, self.basis = curves, counted, grid.basis[:, : curves.density.shape[2]]
        self.exposure = exposure(curves, profile.sd, len(grid.t))
        self.weight = curves.real[..., None].to(self.basis)
        self.barred = _too_fine(curves, curves.density[..., None], profile.sd)
        self.start, self.loose = curves.density.flatten(1), loose_precision(curves)[1] + self.barred

    def expected(self, x: Tensor) -> Tensor:
        return (x.view_as(self.curves.density) @ self.basis.T).clamp(-50, 50).exp() * self.exposure

    def expand(self, x: Tensor) -> Quadratic:
        expected, count = self.expected(x), self.counted.mass
        deviance = self.weight * (expected - count + torch.xlogy(count, count / expected))
        gradient = (self.weight * (expected - count)) @ self.basis
        hessian = self.basis.T @ ((self.weight * expected)[..., None] * self.basis)
        return Quadratic(deviance.sum((1, 2)), gradient.flatten(1), block_diagonal(hessian))

    def posterior(self, x: Tensor) -> tuple[Tensor, Tensor]:
        expected, count = self.expected(x), self.counted.mass
        worth = (self.counted.certain + 1) / (count + 1) * self.weight
        squares = worth * (count - expected).square() / expected
        self.weight = worth / _dispersion(squares, expected, self.curves.real, self.basis.shape[1])[..., None]
        curves = replace(self.curves, density=x.view_as(self.curves.density))
        precision = series_precision(curves, curves.density[..., None], PRIORS)
        return average(
            self.expand(x).penalized(x, self.barred),
            x,
            precision,
            plausibility(curves, PRIORS),
            0,
            curves.slope_readout(0, 0),
        )


def _slide_to_tip(curves: Curves, counted: Tally, profile: Profile, closely: bool) -> tuple[Curves, Profile]:
    """No other branch crosses a lone one, so its start goes where the count of its first points says."""
    density = counted.mass[..., 1:4].mean(-1).clamp(min=1) * _BINS / curves.length
    missing = (profile.tip - counted.tip / density)[:, :1] * (curves.real.sum(-1, keepdim=True) == 1)
    tip = 3 * profile.sd + 0.2 * profile.tip + 8 / density if closely else profile.tip
    return replace(curves, center=curves.center + missing * curves.jets().directions[:, 0]), profile._replace(tip=tip)
