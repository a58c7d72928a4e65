"""The refined fit to a score: short tubes and a high order where it is exact, long tubes where it is noisy."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..estimate import Estimate, summarize
from ..geometry.curves import Curves
from ..geometry.smoothness import readout_covariance
from ..junction import Junction, Status, fail
from ..linalg import factorize
from ..scores.query import Field
from ..tangent.rays import Rays
from ..tangent.subspace import narrow
from ..tensors import blend, norm, take, unit
from .long_tubes import fit_long_tubes
from .tubes import TubeFit, TubeModel, Tubes, fit_tubes, jet_readouts, loose_prior, place_tubes

# Short tubes reach this far, and their curves run on for as long again as the kernel feels; in tube widths.
_REACH, _TAIL = 5.5, 6.5
_STOPS = 16
_MIDDLE_ORDER, _TOP_ORDER = 4, 7
_MOST_UNKNOWNS = 2000
# Truncation error falls fast with the order and noise does not, so a higher order must cut the residual this much.
_ORDER_GAIN = 3.0
# The residual expected of the next order, which weighs its prior.
_NEXT_NOISE = 0.002
# One more branch must cut the residual this much.
_BRANCH_GAIN = 2.0
_MOST_ADDED = 3
_LEAST_WEIGHT = 1e-3
# Jets this well known, in 1 / sigma, gain nothing from long tubes.
_SHARP = 5e-5
_WORST_RMS, _WORST_THICKNESS = 0.3, 3.0


class _Stage(NamedTuple):
    fit: TubeFit
    tubes: Tubes
    status: Tensor


def fit_score(field: Field, rays: Rays, branches: Tensor | None, seed: int) -> Junction:
    """Refine `rays` into a flat batch of junctions. The count is free unless `branches` (B,) is given."""
    rough = field.origin
    found = (rays.weights > 0).sum(-1)
    wanted = found if branches is None else branches
    missing = int((wanted - found).max())
    field, rays = narrow(field, rays, spare=max(1, missing))
    stage = _settle(field, rays, seed)
    for _ in range(missing):
        short = stage.fit.curves.real.sum(-1) < wanted
        stage = _settle(field, _rays(_split(stage, short), stage.status).strongest_first(), seed)
    estimate, fit = _raise_order(stage)
    for _ in range(_MOST_ADDED if branches is None else 0):
        changed = _recount(stage, _unsure(estimate, stage.status))
        if changed is None:
            break
        stage = _settle(field, changed.strongest_first(), seed)
        estimate, fit = _raise_order(stage)
    status, unsure = stage.status, _unsure(estimate, stage.status)
    if bool(unsure.any()):
        reach = _REACH * stage.fit.width.expand_as(stage.fit.curves.length)
        longer, long_fit, long_status = fit_long_tubes(field, stage.fit, reach, status, seed)
        better = unsure & (long_status == Status.OK) & ~(estimate.variance() <= longer.variance())
        estimate = blend(better, longer, estimate)
        fit = fit._replace(
            rms=long_fit.rms.where(better, fit.rms), converged=long_fit.converged.where(better, fit.converged)
        )
    status = fail(status, (fit.rms > _WORST_RMS) | (estimate.thickness > _WORST_THICKNESS), Status.NOT_CURVE_LIKE)
    strayed = norm(estimate.center - rays.center) > _REACH
    status = fail(status, ~fit.converged | strayed, Status.NOT_CONVERGED)
    return estimate.junction(field.origin, field.unit, field.axes, field.unit, status, rough)


def _unsure(estimate: Estimate, status: Tensor) -> Tensor:
    return (status == Status.OK) & ~(estimate.variance() < _SHARP**2 * (estimate.weights > 0).sum(-1))


def _rays(fit: TubeFit, status: Tensor) -> Rays:
    jets = fit.curves.jets()
    return Rays(fit.curves.center, jets.directions, jets.weights, status)


def _straight(rays: Rays, variance: Tensor) -> TubeFit:
    length = (_REACH + _TAIL) * (1 + variance.clamp(0, 16)).sqrt()[:, None].expand_as(rays.weights)
    curves = Curves.rays(rays.center, rays.directions, rays.weights, length).with_terms(2, 2)
    return TubeFit(curves, variance, torch.ones_like(variance), ~variance.isnan())


def _settle(field: Field, rays: Rays, seed: int) -> _Stage:
    """Arcs with even slopes. The second pass lays its tubes along the first one's answer."""
    fit, status = _straight(rays, torch.zeros_like(rays.center[:, 0])), rays.status
    for rtol in (3e-2, 1e-3):
        width = fit.width.expand_as(rays.weights)
        fit = fit._replace(curves=fit.curves.with_length((_REACH + _TAIL) * width))
        tubes, status = place_tubes(field, fit, _REACH * width, _STOPS, status, seed)
        fit = fit_tubes(fit, tubes, fit.rms.clamp(max=0.05), rtol=rtol)
    return _Stage(fit, tubes, status)


def _raise_order(stage: _Stage) -> tuple[Estimate, TubeFit]:
    """The highest order that pays. Its variance includes its distance from the order beside it."""
    fit, tubes, status = stage
    best, rising = _estimate(fit, tubes), status == Status.OK
    previous = best
    top = min(_TOP_ORDER, _MOST_UNKNOWNS // fit.curves.frames[0, :, 0].numel())
    for terms in sorted({_MIDDLE_ORDER, max(_MIDDLE_ORDER, top)}):
        if not bool(rising.any()):
            break
        raised = fit._replace(curves=fit.curves.with_terms(terms, terms))
        trial = fit_tubes(
            raised, tubes._replace(used=tubes.used & rising[:, None]), _NEXT_NOISE * fit.rms + 1e-11, rtol=1e-2
        )
        estimate, gain = _estimate(trial, tubes), fit.rms / trial.rms
        paid = rising & (gain > _ORDER_GAIN)
        best = blend(paid, _widened(estimate, previous, 1 / gain), blend(rising, _widened(previous, estimate), best))
        # An order that pays is sound even if its last digits were still moving.
        trial = trial._replace(converged=paid)
        fit, previous, rising = trial.where(paid, raised), estimate, paid & (trial.rms > 1e-11)
    return best, fit


def _estimate(fit: TubeFit, tubes: Tubes) -> Estimate:
    """With the whole residual of a branch taken as one systematic error, not as many independent ones."""
    noise = fit.rms.square() + 1e-20
    hessian = TubeModel(fit.curves, tubes).expand(fit.vector()).hessian
    factor = factorize(hessian + torch.diag_embed(loose_prior(fit)[1] * noise[:, None]), 1e-12)
    size = (noise * _STOPS / 2).where(factor.full_rank, torch.nan)[:, None, None, None]
    slope, bend = (size * readout_covariance(factor, readout) for readout in jet_readouts(fit.curves))
    reach, thickness = fit.curves.length * _REACH / (_REACH + _TAIL), fit.variance.clamp(min=0).sqrt()
    return summarize(fit.curves, slope, bend, factor.gram, reach, thickness, 0.02 + 3 * fit.rms)


def _widened(estimate: Estimate, other: Estimate, share: Tensor | None = None) -> Estimate:
    slope, bend = estimate.slopes - other.slopes, estimate.curvatures - other.curvatures
    if share is not None:
        slope, bend = slope * share[:, None], bend * share[:, None, None]
    return estimate._replace(
        slope_variance=estimate.slope_variance + slope.square(),
        curvature_covariance=estimate.curvature_covariance + bend[..., None] * bend[..., None, :],
    )


def _split(stage: _Stage, wanted: Tensor) -> TubeFit:
    """Refit with one more slot; in `wanted` items it forks off the branch whose tube fits worst."""
    fit, tubes, status = stage
    _, v, w, _ = _rays(fit, status)
    misfit = TubeModel(fit.curves, tubes).misfit(fit.vector())
    worst = (norm(misfit) * tubes.along.clamp(min=0)).argmax(-1, keepdim=True)
    parent = worst // _STOPS
    axis, aside = take(v, parent), -take(misfit, worst)
    aside = 0.1 * unit(aside - (aside * axis).sum(-1, keepdim=True) * axis) * wanted[:, None, None]
    half = 0.5 * take(w, parent) * wanted[:, None]
    v = torch.cat([v.scatter_add(1, parent[..., None].expand_as(aside), -aside), axis + aside], 1)
    rays = Rays(fit.curves.center, unit(v), torch.cat([w.scatter_add(1, parent, -half), half], 1), status)
    start = _straight(rays, fit.variance * ~wanted)
    trial = fit_tubes(start, tubes._replace(used=tubes.used & wanted[:, None]), 0.3 * fit.rms + 1e-9, rtol=1e-2)
    return trial.where(wanted & trial.rms.isfinite(), start)


def _recount(stage: _Stage, unsure: Tensor) -> Rays | None:
    """The rays less those of no weight, or plus one that the residual asks for; None if no item changes."""
    kept = _rays(stage.fit, stage.status)
    twin = ((kept.directions @ kept.directions.mT).triu(1) > 1 - 2e-4).any(1)
    idle = stage.fit.curves.real & ((kept.weights < _LEAST_WEIGHT) | twin) & (stage.status == Status.OK)[:, None]
    if bool(idle.any()):
        return kept._replace(weights=kept.weights * ~idle)
    if not bool(unsure.any()):
        return None
    trial = _split(stage, unsure)
    grown = _rays(trial, stage.status)
    paid = unsure & (_BRANCH_GAIN * trial.rms < stage.fit.rms) & (grown.weights[:, -1] > _LEAST_WEIGHT)
    if not bool(paid.any()):
        return None
    return blend(paid, grown, kept.with_slots(grown.weights.shape[1]))
