"""The finite-sigma score of a curved junction, and its least-squares fit to queries in tubes along the branches.

Everything is in a `Field`'s frame, where the finest scale is 1.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..geometry.curves import Curves, Grid
from ..geometry.quadrature import gauss_legendre
from ..geometry.smoothness import loose_precision
from ..junction import Status
from ..linalg import Quadratic, gauss_newton, levenberg_marquardt
from ..scores.query import Field
from ..tangent.rays import finite_target
from ..tensors import choose, chunks, items, joined, norm, uniform, unit

# Queries start this far behind the centre and lie this far off the axis, in units of the smoothed tube's width.
_BEHIND, _ASIDE = 1.5, 1.0
# How far the centre may stray where the data leave it free, as along a full line.
_CENTER_SD = 1.0


class Tubes(NamedTuple):
    """Queries and their answers. As placed, M is S * stops, in order along each branch."""

    y: Tensor  # (B, M, D)
    scale: Tensor  # (B, M)
    target: Tensor  # (B, M, D) normalised score
    used: Tensor  # (B, M)
    along: Tensor  # (B, M) arc length


class TubeFit(NamedTuple):
    curves: Curves
    variance: Tensor  # (B,) squared thickness; a score that is sharper than it should be makes it negative
    rms: Tensor  # (B,) of the residual's length, over the queries
    converged: Tensor  # (B,)

    @property
    def width(self) -> Tensor:
        """(B, 1) sd of the smoothed tube."""
        return (1 + self.variance.clamp(0, 16)).sqrt()[:, None]

    def vector(self) -> Tensor:
        return torch.cat([self.curves.vector(), self.variance[:, None]], 1)

    def where(self, mask: Tensor, other: "TubeFit") -> "TubeFit":
        rest = (choose(mask, a, b) for a, b in zip(self[1:], other[1:], strict=True))
        return TubeFit(self.curves.where(mask, other.curves), *rest)


def place_tubes(
    field: Field, fit: TubeFit, reach: Tensor, stops: int, status: Tensor, seed: int, scale: Tensor | None = None
) -> tuple[Tubes, Tensor]:
    """Ask the score at `stops` places on each branch up to `reach` (B, S), on alternate sides. Updates the status."""
    scale = torch.ones_like(fit.rms) if scale is None else scale
    width = (fit.width.square() + scale[:, None].square() - 1).sqrt()[..., None]
    t = torch.linspace(0, 1, stops, dtype=reach.dtype, device=reach.device)
    spine, grid = fit.curves.with_length(reach), Grid.at(t)
    tangents = spine.tangents(grid)
    # The grid covers the branch; the first few stops are then drawn back behind the centre.
    back = _BEHIND * width * (1 - t * reach[..., None] / (2 * _BEHIND * width)).clamp(min=0)
    draws = uniform((reach.shape[1], (stops + 1) // 2, 1, field.dim), seed, reach) - 0.5
    aside = torch.cat([draws, -draws], 2).flatten(1, 2)[:, :stops]
    aside = unit(aside - (aside * tangents).sum(-1, keepdim=True) * tangents) * _ASIDE * width[..., None]
    y = (spine.positions(grid) - back[..., None] * tangents + aside).flatten(1, 2).nan_to_num(0, 0, 0)
    used = fit.curves.real.repeat_interleave(stops, 1) & (status <= Status.FULL_LINE)[:, None]
    y = y * used[..., None]
    target, status = finite_target(field(y, scale), status)
    used = used & (status <= Status.FULL_LINE)[:, None]
    return Tubes(y, scale[:, None].expand_as(used), target, used, (t * reach[..., None] - back).flatten(1)), status


class TubeModel:
    """Residuals and closed-form Jacobians for curves of one shape and length; the last unknown is the variance."""

    def __init__(self, curves: Curves, tubes: Tubes) -> None:
        self.curves, self.tubes = curves, tubes
        # Gauss nodes under one sigma apart integrate the kernel to about 1e-10.
        nodes = 8 * math.ceil(float((curves.length * curves.real).nan_to_num(0).max()) * 1.5 / 8 + 0.5)
        t, self.dt = gauss_legendre(min(nodes, 256), curves.length)
        self.grid = Grid.at(t)

    def misfit(self, vector: Tensor) -> Tensor:
        """(B, M, D) model less target."""
        return torch.cat([self._evaluate(vector, i)[0] for i in self._parts()])

    def expand(self, vector: Tensor, outlier: Tensor | None = None, ripple: bool = False) -> Quadratic:
        """Least squares, or with `outlier` (B,) a Cauchy loss of that scale.

        `ripple` appends one more unknown for each node: a change of its log mass, at zero.
        """
        return joined([self._expand(vector, i, outlier, ripple) for i in self._parts()])

    def _parts(self) -> list[slice]:
        batch, queries = self.tubes.used.shape
        return list(chunks(batch, queries * len(self.dt) * self.curves.turn[0].numel() // 2, self.dt.device))

    def _evaluate(self, vector: Tensor, i: slice) -> tuple[Tensor, Curves, Tensor, Tensor, Tensor, Tensor, Tensor]:
        curves, tubes = self.curves[i].with_vector(vector[i, :-1]), items(self.tubes, i)
        nodes = curves.positions(self.grid).flatten(1, 2)
        log_mass = (curves.log_density(self.grid) + (curves.length[..., None] * self.dt).log()).flatten(1)
        variance = (tubes.scale.square() + vector[i, -1:].clamp(min=-0.8))[..., None]
        half_gap = 0.5 * torch.cdist(tubes.y, nodes, compute_mode="use_mm_for_euclid_dist").square()
        logits = log_mass[:, None] - half_gap / variance
        # Subnormal shares would slow every product that follows.
        logits = logits - logits.amax(-1, keepdim=True)
        p = logits.clamp(min=-80).softmax(-1) * (logits > -80)
        mean = p @ nodes
        misfit = (tubes.scale[..., None] * (mean - tubes.y) / variance - tubes.target) * tubes.used[..., None]
        return misfit, curves, nodes, p, mean, half_gap, variance

    def _expand(self, vector: Tensor, i: slice, outlier: Tensor | None, ripple: bool) -> Quadratic:
        misfit, curves, nodes, p, mean, half_gap, variance = self._evaluate(vector, i)
        tubes, (slots, dim) = items(self.tubes, i), curves.frames.shape[1:3]
        # d mean = E[d node + (node - mean) d log p], over the posterior p on the nodes.
        lever = (nodes.mT[:, None] - mean[..., None]).mul_(p[:, :, None])  # (B, M, D, S * n)
        identity = torch.eye(dim, dtype=p.dtype, device=p.device)
        by_center = identity - (lever.flatten(1, 2) @ nodes).unflatten(1, (-1, dim)) / variance[..., None]
        by_variance = ((lever * half_gap[:, :, None]).sum(-1) / variance - mean + tubes.y) / variance
        lever = lever.unflatten(-1, (slots, -1))
        by_density = (lever @ self.grid.basis[:, : curves.density.shape[2]]).flatten(3)
        motion = curves.position_jacobian(self.grid)  # (B, S, n, D, Q)
        own = (nodes.unflatten(1, (slots, -1))[..., None] * motion).sum(3)
        approach = (tubes.y[:, None] @ motion.transpose(2, 3).flatten(3)).unflatten(-1, own.shape[2:]) - own[:, :, None]
        carried = (p.unflatten(-1, (slots, -1)).transpose(1, 2) @ motion.flatten(3)).unflatten(-1, (dim, -1))
        by_turn = torch.addcdiv(carried, lever.permute(0, 3, 1, 2, 4) @ approach, variance[:, None, ..., None])
        columns = [by_center, by_turn.permute(0, 2, 3, 1, 4).flatten(3), by_density, by_variance[..., None]]
        if ripple:
            columns.append(lever.flatten(3))
        gain, squared = tubes.used * tubes.scale / variance[..., 0], misfit.square().sum(-1)
        if outlier is not None:
            softened = squared / outlier[i, None].square()
            damping = (1 + softened).rsqrt()
            gain, misfit, squared = (
                gain * damping,
                misfit * damping[..., None],
                softened.log1p() * outlier[i, None] ** 2,
            )
        model = gauss_newton(misfit.flatten(1), torch.cat(columns, -1).mul_(gain[..., None, None]).flatten(1, 2))
        return model._replace(cost=0.5 * squared.sum(-1))


def loose_prior(fit: TubeFit) -> tuple[Tensor, Tensor]:
    """Mean and precision (B, P) of a prior that only holds what the data leave free."""
    curves = fit.curves
    mean = torch.nn.functional.pad(curves.center, (0, fit.vector().shape[1] - curves.center.shape[1]))
    parts = [*loose_precision(curves), torch.ones_like(mean[:, :1])]
    return mean, torch.cat([torch.full_like(curves.center, _CENTER_SD**-2), *parts], 1)


def jet_readouts(curves: Curves) -> tuple[Tensor, Tensor]:
    """Of the slopes and of the curvatures, from a `TubeFit`'s vector."""
    dim, turn, density = curves.center.shape[1], curves.turn[0].numel(), curves.density[0].numel()
    return curves.slope_readout(dim + turn, 1), curves.curvature_readout(dim, density + 1)


def fit_tubes(start: TubeFit, tubes: Tubes, noise: Tensor, *, robust: bool = False, rtol: float = 1e-3) -> TubeFit:
    """Levenberg-Marquardt over centre, directions, weights, all jets and thickness; `noise` (B,) weighs the prior."""
    model, (mean, precision) = TubeModel(start.curves, tubes), loose_prior(start)
    precision, outlier = precision * noise[:, None].square(), 3 * noise if robust else None
    best = levenberg_marquardt(
        lambda x: model.expand(x, outlier).penalized(x - mean, precision),
        start.vector(),
        iterations=40,
        rtol=rtol,
        atol=1e-24,
        damping=noise.square().clamp(1e-12, 1e-2),
    )
    rms = norm(model.misfit(best.point).flatten(1)) / tubes.used.sum(-1).clamp(min=1).sqrt()
    return TubeFit(start.curves.with_vector(best.point[:, :-1]), best.point[:, -1], rms, best.converged)
