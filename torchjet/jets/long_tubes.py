"""The refined fit to a noisy score: grow each tube while the model holds, then weigh how smooth the branches are."""

import torch
from torch import Tensor

from ..estimate import Estimate, summarize
from ..geometry.smoothness import PRIORS, Prior, average, plausibility, series_precision
from ..junction import Status
from ..linalg import Quadratic, factorize
from ..scores.query import Field
from ..tensors import norm
from .tubes import TubeFit, TubeModel, Tubes, fit_tubes, jet_readouts, loose_prior, place_tubes

# A network's smoothing passes for a bend in the density, and its evidence grows with the number of queries. So a
# broader prior must explain this many times the squared residual that it leaves.
_TIGHT = tuple(Prior(amplitude, 0.2) for amplitude in (0.003, 0.012))
_PRIORS, _HANDICAP = _TIGHT + PRIORS[2::2], 6.0
# The allowance for unseen terms, and its cap as a multiple of the variance.
_UNSEEN, _MOST_UNSEEN = 0.4, 8.0
_GROWTH, _ROUNDS = 1.6, 4
_STOPS = 40
_GROWING_TERMS, _FINAL_TERMS = 3, 6
_MOST_UNKNOWNS = 1000
# Curves run this many widths past the last query, and coarse queries stay this far short of it.
_TAIL, _COARSE_MARGIN = 4.0, 2.7
_LEAST_REACH, _KNOWN_PAST = 2.0, 0.5
# A query whose misfit is this many times the typical one marks an end, a kink or another junction.
_BREAK = 5.0
# Precisions tried for the density's ripple, relative to the queries' noise.
_RIPPLE_PRECISIONS = (1e-4, 1e-3, 1e-2, 0.1, 1.0, 10.0, 1e3)
# A network's errors are smooth: about this many neighbouring queries share one.
_SHARED_ERROR = 6.0


def fit_long_tubes(
    field: Field, fit: TubeFit, reach: Tensor, status: Tensor, seed: int
) -> tuple[Estimate, TubeFit, Tensor]:
    """From a low-order fit on tubes of length `reach` (B, S)."""
    per_term = fit.curves.frames.shape[1] * field.dim
    terms = max(_GROWING_TERMS, min(_FINAL_TERMS, _MOST_UNKNOWNS // per_term))
    fit = fit._replace(curves=fit.curves.with_terms(_GROWING_TERMS, _GROWING_TERMS))
    fit, reach, status = _grow(field, fit, reach, status, seed)
    fit = _spanning(fit, reach, reach)
    fine, status = place_tubes(field, fit, reach, _STOPS, status, seed + 1)
    scale = field.offered(2.0).clamp(min=1)
    short = reach - _COARSE_MARGIN * (scale[:, None] - 1)
    coarse, status = place_tubes(field, fit, short.clamp(min=1), _STOPS // 2, status, seed + 2, scale)
    # The coarse scale sees every branch from the centre, so one short branch rules it out.
    roomy = ((short > _LEAST_REACH) | ~fit.curves.real).all(-1, keepdim=True)
    tubes = Tubes(*(torch.cat(x, 1) for x in zip(fine, coarse._replace(used=coarse.used & roomy), strict=True)))
    fit = fit._replace(curves=fit.curves.with_length(reach + _TAIL * fit.width + scale[:, None] - 1))
    fit = fit_tubes(fit._replace(curves=fit.curves.with_terms(terms, 2)), tubes, fit.rms + 1e-9)
    return _weigh_smoothness(fit._replace(curves=fit.curves.with_terms(terms, terms)), tubes, reach), fit, status


def _spanning(fit: TubeFit, known: Tensor, reach: Tensor) -> TubeFit:
    """Curves long enough for queries up to `reach`, carried on from the part that queries have pinned down."""
    return fit._replace(curves=fit.curves.with_length(known).with_length(reach + _TAIL * fit.width))


def _grow(field: Field, fit: TubeFit, reach: Tensor, status: Tensor, seed: int) -> tuple[TubeFit, Tensor, Tensor]:
    growing = fit.curves.real & (status == Status.OK)[:, None]
    noise = fit.rms + 1e-9
    for _ in range(_ROUNDS):
        active, wanted = growing.any(-1), torch.where(growing, _GROWTH * reach, reach)
        trial = _spanning(fit, reach, wanted)
        tubes, status = place_tubes(field, trial, wanted, _STOPS, status, seed)
        trial = fit_tubes(trial, tubes, noise, robust=True, rtol=1e-2)
        misfit = norm(TubeModel(trial.curves, tubes).misfit(trial.vector()))
        typical = misfit.where(tubes.used, torch.nan).nanmedian(-1).values.nan_to_num(1) * 1.3
        noise = torch.where(active, typical.minimum(2 * noise) + 1e-9, noise)
        # Near the centre a misfit is the score's own fault, and no reason to stop.
        broken = (misfit > _BREAK * noise[:, None]) & (tubes.along > (_LEAST_REACH + 1) * fit.width)
        first = tubes.along.where(broken, torch.inf).unflatten(1, (-1, _STOPS)).amin(-1)
        reach = torch.where(growing, (first - 1.5 * fit.width).clamp(min=_LEAST_REACH).minimum(wanted), reach)
        fit, growing = trial._replace(rms=noise).where(active, fit), growing & first.isinf()
        if not bool(growing.any()):
            break
    return fit, reach, status


def _weigh_smoothness(fit: TubeFit, tubes: Tubes, reach: Tensor) -> Estimate:
    curves, point = fit.curves, fit.vector()
    model = _likelihood(fit, tubes, reach)
    mean, loose = loose_prior(fit)
    log_weight = plausibility(curves, _PRIORS)
    log_weight[:, len(_TIGHT) :] -= _HANDICAP / 2 * tubes.used.sum(-1, keepdim=True) * tubes.y.shape[2] / _SHARED_ERROR

    def posterior(series: Tensor, start: int, readout: Tensor) -> tuple[Tensor, Tensor]:
        others = loose.clone()
        others[:, start : start + series[0].numel()] = 0
        precision = series_precision(curves, series, _PRIORS)
        return average(model.penalized(point - mean, others), point, precision, log_weight, start, readout)

    cut, (slopes, curvatures) = curves.center.shape[1] + curves.turn[0].numel(), jet_readouts(curves)
    shape, bend = posterior(curves.turn, curves.center.shape[1], curvatures)
    mass, slope = posterior(curves.density[..., None], cut, slopes)
    best = curves.with_vector(torch.cat([shape[:, :cut], mass[:, cut:-1]], 1))
    hessian = model.penalized(point - mean, loose).hessian
    return _with_unseen_terms(
        summarize(best, slope, bend, hessian, reach, shape[:, -1].clamp(min=0).sqrt(), 0.02 + 3 * fit.rms)
    )


def _with_unseen_terms(estimate: Estimate) -> Estimate:
    """Tight priors trade variance for bias. A jet of size j may well change at a rate of about j^2 along its tube."""
    real = estimate.weights > 0
    size = (estimate.slopes.square() + estimate.curvatures.square().sum(-1)).sum(-1, True) / real.sum(-1, True)
    # Where the noise is small, the data would have shown such a change.
    bias = (_UNSEEN * size * estimate.reach).square().minimum(_MOST_UNSEEN * estimate.slope_variance)
    return estimate._replace(slope_variance=estimate.slope_variance + bias)


def _likelihood(fit: TubeFit, tubes: Tubes, reach: Tensor) -> Quadratic:
    """The negative log likelihood under two kinds of noise, with their sizes chosen by marginal likelihood.

    A score learned from samples inherits their counting noise: a white ripple on each branch's log density, whose
    effect on the queries is far from white. The rest is taken as noise on each query.
    """
    point, (mean, loose), curves = fit.vector(), loose_prior(fit), fit.curves
    model = TubeModel(curves, tubes)
    full = model.expand(point, ripple=True)
    rows, size = (tubes.used.sum(-1) * tubes.y.shape[2] - point.shape[1] / 2).clamp(min=1), point.shape[1]
    # Counting noise falls with the number of samples on a branch.
    share = curves.jets().weights.clamp(min=1e-3) * curves.real.sum(-1, keepdim=True)
    samples = ((share * curves.length)[..., None] * model.dt / 16).flatten(1)
    # Past the last query a branch may well end, so there its mass is all but free.
    beyond = (curves.length[..., None] * model.grid.t > (reach + _KNOWN_PAST * fit.width)[..., None]).flatten(1)

    def ripple_precision(strength: Tensor | float) -> Tensor:
        return (strength * samples).where(~beyond, (strength * samples).clamp(max=1e-2) * 1e-4)

    def without_ripple(strength: Tensor | float) -> Quadratic:
        precision = torch.nn.functional.pad(ripple_precision(strength), (size, 0))
        return full.penalized(0 * precision, precision).marginal(size)

    deviances, squares = [], []
    for strength in _RIPPLE_PRECISIONS:
        held = without_ripple(strength).penalized(point - mean, loose * fit.rms[:, None].square() + 1e-18)
        squares.append(2 * held.marginal(0).cost.clamp(min=1e-24))
        volume = factorize(full.hessian[:, size:, size:] + torch.diag_embed(ripple_precision(strength))).log_det()
        volume = volume - ripple_precision(strength).log().sum(-1) + factorize(held.hessian).log_det()
        deviances.append(rows * squares[-1].log() + volume)
    best = torch.stack(deviances, 1).argmin(1, keepdim=True)
    variance = _SHARED_ERROR * torch.stack(squares, 1).gather(1, best)[:, 0] / rows
    return without_ripple(point.new_tensor(_RIPPLE_PRECISIONS)[best]).scaled(1 / variance)
