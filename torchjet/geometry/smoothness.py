"""How smooth are the branches? Priors on the higher terms of a `Curves`, averaged by their marginal likelihood.

No one order suits all data. Term k >= 2 of a series gets a normal prior of sd amplitude * decay^(k - 2), shared by a
junction's branches. Averaging over a grid of both gives an estimate whose variance includes the doubt about the
terms that the data cannot see, which would otherwise be bias.
"""

import itertools

import torch
from torch import Tensor

from ..linalg import Quadratic, factorize
from ..tensors import chunks
from .curves import Curves

_AMPLITUDES = (0.003, 0.01, 0.03, 0.08, 0.2)
_DECAYS = (0.1, 0.3, 0.55)
LOOSE = ((0.3, 0.6),)
GRID = tuple(itertools.product(_AMPLITUDES, _DECAYS))
# The sd of the first two terms, which the data decide. It only holds what they leave wholly free.
_FREE = 10.0


def term_precision(curves: Curves, terms: int, priors: tuple[tuple[float, float], ...]) -> Tensor:
    """(B, G, S, terms) for G priors. A shorter branch has less room to wander, so its terms fall off faster."""
    length = curves.length
    amplitude, decay = torch.tensor(priors, dtype=length.dtype, device=length.device).T[..., None, None]
    share = (length / (length * curves.real).amax(-1, keepdim=True)).clamp(0.2, 1)[:, None, :, None]
    k = torch.arange(terms, dtype=length.dtype, device=length.device)
    return torch.where(k < 2, _FREE, amplitude * decay ** (k - 2) * share ** (k / 2)) ** -2


def turn_precision(curves: Curves, priors: tuple[tuple[float, float], ...]) -> Tensor:
    """(B, G, size of `turn`)"""
    terms, normals = curves.turn.shape[2:]
    return term_precision(curves, terms, priors).repeat_interleave(normals, -1).flatten(2)


def density_precision(curves: Curves, priors: tuple[tuple[float, float], ...]) -> Tensor:
    """(B, G, size of `density`)"""
    return term_precision(curves, curves.density.shape[2], priors).flatten(2)


def average(model: Quadratic, point: Tensor, precision: Tensor, start: int = 0) -> tuple[Tensor, Tensor]:
    """Posterior mean (B, P) and covariance (B, P, P), averaged over G zero-mean priors.

    `model` is the negative log likelihood around `point`. precision (B, G, Q) covers Q unknowns from `start` on.
    """
    size = point.shape[1]
    padded = torch.nn.functional.pad(precision, (start, size - start - precision.shape[2]))
    means, covariances = [], []
    for i in chunks(len(point), precision.shape[1] * size**2, point.device):
        pull = padded[i] * point[i, None]
        gradient = model.gradient[i, None] + pull
        factor = factorize(model.hessian[i, None] + torch.diag_embed(padded[i]))
        inverse = factor.inverse()
        step = -(gradient[..., None, :] @ inverse)[..., 0, :]
        deviance = (pull * point[i, None] + gradient * step).sum(-1) + factor.log_det() - precision[i].log().sum(-1)
        share = (-0.5 * deviance).masked_fill(~factor.full_rank, -torch.inf).softmax(-1)[..., None]
        mean = (share * step).sum(1)
        spread = step - mean[:, None]
        means.append(point[i] + mean)
        covariances.append((share[..., None] * inverse).sum(1) + (share * spread).mT @ spread)
    return torch.cat(means), torch.cat(covariances)
