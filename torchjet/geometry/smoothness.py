"""How smooth are the branches? Priors on the series of a `Curves`, averaged by their marginal likelihood.

No one order suits all data. Each prior is shared by a junction's branches. Averaging over them gives an estimate
whose variance includes the doubt about terms that the data barely see, which would otherwise be bias.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg import Factor, Quadratic, factorize
from ..tensors import block_diagonal, chunks
from .curves import TANGENT_NODES, Curves
from .quadrature import gauss_legendre, projection


class Prior(NamedTuple):
    """Legendre term k >= 2 has sd amplitude * decay^(k - 2); to that adds a stationary Gaussian process."""

    amplitude: float
    decay: float
    wave: float = 0.0  # the process's sd
    span: float = 1.0  # its correlation length, as a share of the longest branch
    trend: float = 2.0  # sd of term 1, the mean curvature or slope


# Nearly quadratic; wavy all along; and roughest near the ends, where a jet is read.
PRIORS = (
    *(Prior(amplitude, 0.02) for amplitude in (0.003, 0.03, 0.1, 0.3)),
    *(Prior(0.0, 0.0, wave, span) for wave in (0.05, 0.15, 0.45) for span in (0.17, 0.28, 0.45)),
    *(Prior(amplitude, decay) for amplitude in (0.03, 0.1, 0.25) for decay in (0.3, 0.5)),
)
STRAIGHT = Prior(0.003, 0.02, trend=0.02)
_WIGGLE_SHARE, _LEAST_TREND = 1.3, 0.3
# The sd of term 0, which the data decide; and a floor that keeps every covariance invertible.
_FREE, _FLOOR = 10.0, 1e-5


def loose_precision(curves: Curves) -> tuple[Tensor, Tensor]:
    """Diagonal precisions of the flattened `turn` and `density`, which only hold what the data leave free."""

    def spread(series: Tensor) -> Tensor:
        k = torch.arange(series.shape[2], dtype=series.dtype, device=series.device)
        precision = torch.where(k < 2, _FREE, 0.3 * 0.6 ** (k - 2)) ** -2
        return precision[:, None].expand_as(series).flatten(1)

    return spread(curves.turn), spread(curves.density[..., None])


def series_precision(curves: Curves, series: Tensor, priors: tuple[Prior, ...]) -> Tensor:
    """(B, G, S, Q, Q) for G priors on a series (B, S, terms, components), flattened to Q on each branch."""
    length, (terms, components) = curves.length, series.shape[2:]
    amplitude, decay, wave, span, trend = length.new_tensor(priors).T[..., None, None]
    # A shorter branch has less room to wander.
    share = (length / (length * curves.real).amax(-1, keepdim=True)).clamp(0.2, 1)[:, None, :, None]
    k = torch.arange(terms, dtype=length.dtype, device=length.device)
    sd = torch.where(
        k == 0, _FREE, torch.where(k == 1, trend, amplitude * decay ** (k - 2).clamp(min=0) * share ** (k / 2))
    )
    t, project = gauss_legendre(TANGENT_NODES, length)[0], projection(TANGENT_NODES, terms, length)
    kernel = (-0.5 * ((t[:, None] - t) * (share / span)[..., None]).square()).exp()
    covariance = wave[..., None].square() * (project @ kernel @ project.T) + torch.diag_embed(sd.square() + _FLOOR**2)
    identity = torch.eye(components, dtype=length.dtype, device=length.device)
    return (factorize(covariance).inverse()[..., None, :, None] * identity[:, None]).flatten(-2).flatten(-3, -2)


def readout_covariance(factor: Factor, readout: Tensor) -> Tensor:
    """(..., S, R, R): the covariance of each branch's linear readouts (..., S, R, P), for precision `factor`."""
    half = factor.whiten(readout.flatten(-3, -2).mT).mT.unflatten(-2, readout.shape[-3:-1])
    return half @ half.mT


def plausibility(curves: Curves, priors: tuple[Prior, ...]) -> Tensor:
    """(B, G) log weights. Branches that barely turn or fade over the window are unlikely to wiggle much within it.

    The tail is heavy, so that data can overrule this.
    """
    amplitude, decay, wave, span, _ = curves.length.new_tensor(priors).T
    k = torch.arange(2, 8, dtype=wave.dtype, device=wave.device)[:, None]
    wiggle = (amplitude * k * (k + 1) * decay ** (k - 2)).square().sum(0) + (wave / span).square()
    trend = 4 * (curves.turn[:, :, 1].square().sum(-1) + curves.density[:, :, 1].square()) * curves.real
    trend = trend.sum(-1, keepdim=True) / curves.real.sum(-1, keepdim=True) + _LEAST_TREND**2
    return -((wiggle / (_WIGGLE_SHARE**2 * trend)) ** 2).log1p()


def average(
    model: Quadratic, point: Tensor, precision: Tensor, log_weight: Tensor, start: int, readout: Tensor
) -> tuple[Tensor, Tensor]:
    """The posterior mean (B, P) and the covariance (B, S, R, R) of `readout` (B, S, R, P), over G zero-mean priors.

    `model` is the negative log likelihood around `point`; precision (B, G, S, Q, Q) covers unknowns from `start` on.
    """
    size, volume = point.shape[1], factorize(precision).log_det().sum(-1) + 2 * log_weight
    ends = (start, size - start - precision.shape[2] * precision.shape[3])
    means, covariances = [], []
    for i in chunks(len(point), precision.shape[1] * size**2, point.device):
        prior = torch.nn.functional.pad(block_diagonal(precision[i]), ends * 2)
        pull = (prior @ point[i, None, :, None])[..., 0]
        gradient = model.gradient[i, None] + pull
        factor = factorize(prior.add_(model.hessian[i, None]))
        step = -factor.solve(gradient[..., None])[..., 0]
        deviance = (pull * point[i, None] + gradient * step).sum(-1) + factor.log_det() - volume[i]
        share = (-0.5 * deviance).masked_fill(~factor.full_rank, -torch.inf).softmax(-1)[..., None]
        mean = (share * step).sum(1)
        spread = readout[i, None] @ (step - mean[:, None])[:, :, None, :, None]
        within = readout_covariance(factor, readout[i, None])
        means.append(point[i] + mean)
        covariances.append((share[..., None, None] * (within + spread * spread.mT)).sum(1))
    return torch.cat(means), torch.cat(covariances)
