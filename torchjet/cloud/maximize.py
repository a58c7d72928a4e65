"""The maximisation step of the likelihood fit: a branch's shape and its density, each from the tallied bins."""

from dataclasses import replace

import torch
from torch import Tensor

from ..geometry.curves import Curves, Grid
from ..geometry.smoothness import PRIORS, STRAIGHT, average, loose_precision, plausibility, series_precision
from ..linalg import Quadratic, levenberg_marquardt
from ..tensors import block_diagonal
from .tally import Profile, Tally, exposure

# Of the window's length: no curve is placed better than this, which keeps the weights finite on exact data.
FINEST = 1e-5
# Of the window's length: how far a bin that two thin branches share may be off.
_MIXING = 1e-3
# Of the star's radius: holds the centre where the data leave it free, as along a full line.
_CENTER_SD = 0.05
_THICKNESSES_PER_TERM = 15.0


def best_unknowns(part: "ShapeModel | MassModel") -> Tensor:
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


class ShapeModel:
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
        return ((squares + 3 * shared) / (held + 1)).sqrt().maximum(FINEST * self.curves.length)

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


class MassModel:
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
