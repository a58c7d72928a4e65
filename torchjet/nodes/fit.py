"""From the branches at some places of a skeleton to their junctions."""

import torch
from torch import Tensor
from tqdm import tqdm

from ..cloud.prepare import Cloud
from ..junction import Junction, Status, fail
from ..edges.tubes import blur, extent, halo
from ..estimate import Estimate
from ..geometry.curves import TANGENT_NODES, Curves
from ..geometry.quadrature import gauss_legendre, projection
from ..graph.skeleton import Skeleton
from ..tensors import blend, choose, items, norm, placed, size_groups, unit
from ..tune import T
from .branches import Branches, chords, evenly, remaining, smooth_windows, terms_afforded, walk
from .leftovers import leftover_misfit
from .members import Claims, claim_ranges, members
from .rough import read_polylines, short_stretch
from .smooth import fit_smooth
from .passes import Fit
from .maximize import Restraints
from .tally import Profile

# Junctions are fitted in classes of so many terms and bins, so that a short branch costs little.
_CLASSES = ((3, 12), (6, 24), (11, 40))
_MOST_UNKNOWNS = 1200
_SAMPLES = 32
_BY_BRANCH = ("directions", "weights", "slopes", "curvatures", "slope_variance", "curvature_covariance", "reach", "direction_variance")


def fit_junctions(
    cloud: Cloud,
    skeleton: Skeleton,
    claims: Claims,
    branches: Branches,
    sigma: Tensor | float | None,
    *,
    smooth: bool = True,
    owner: Tensor | None = None,
    status: Tensor | None = None,
    rough: Tensor | None = None,
    progress: tqdm | None = None,
) -> Junction:
    """A flat batch, with its slots in the order of `branches`.

    An item whose `status` is a failure keeps it, and its `rough` centre. Without `smooth`, only polylines are read.
    """
    real = branches.real
    length = smooth_windows(skeleton, branches)
    origin = walk(skeleton, branches, 0 * length[..., None]).position[:, 0, 0]
    size = length.where(real, torch.inf).amin(-1)
    length = length.where(real, size[:, None])
    stretch = short_stretch(skeleton, branches)
    estimate, zigzag = read_polylines(skeleton, branches, stretch, origin, size)
    # One jog in a long smooth branch is chance.
    zigzag = (zigzag & (length < T("longsmooth", 4.0) * stretch)).any(-1)
    counts = claim_ranges(skeleton, claims, branches, length)[2]
    width = skeleton.width[walk(skeleton, branches, evenly(length, _SAMPLES)).segment].mean(-1)
    needed = (terms_afforded(length, width).minimum(counts // T("perterm", 5)) * real).amax(-1)
    needed = needed.minimum(_MOST_UNKNOWNS // (real.sum(-1) * origin.shape[1]))
    fits = smooth & ~zigzag & ((counts >= T("leastpoints", 6)) | ~real).all(-1)
    kind = torch.bucketize(needed, needed.new_tensor([terms for terms, _ in _CLASSES[:-1]]) + 1)
    if progress is not None:
        progress.update(int((~fits).sum()))
    # Forks of three are the most common by far, and would waste half of their unknowns on a larger junction's padding.
    kind = 2 * kind + (real.sum(-1) > 3)
    for number in kind[fits].unique().tolist():
        (chosen,), (terms, bins) = (fits & (kind == number)).nonzero().unbind(1), _CLASSES[number // 2]
        slots = int(real[chosen].sum(-1).max())
        cost = counts[chosen].sum(-1) + slots * terms * bins * origin.shape[1] ** 2 // 4
        for group in size_groups(cost, 1):
            i, j = chosen[group], (chosen[group], slice(slots))
            fitted = _fit_class(skeleton, claims, Branches(*(x[j] for x in branches)), length[j], origin[i], size[i], terms, bins)
            sound = (norm(fitted.center) < T("strayc", 0.5)) & fitted.variance().isfinite() & (fitted.misfit < 1)
            estimate = placed(estimate, i, blend(sound, _padded(fitted, real.shape[1]), items(estimate, i)))
            if progress is not None:
                progress.update(len(i))
    if sigma is None:
        spacing = (length / counts.clamp(min=1) * real).amax(-1)
        sigma = (2 * estimate.thickness * size).maximum(T("sigman", 30.0) * spacing).minimum(size / 7)
    leftovers = leftover_misfit(skeleton, cloud.index, claims, branches, length, owner)
    estimate = estimate._replace(misfit=estimate.misfit.fmax(leftovers))
    origin, axes = cloud.point(origin), None if cloud.axes is None else cloud.axes[None]
    status = torch.zeros_like(kind) if status is None else status
    shortest = remaining(skeleton, branches).where(real, torch.inf).amin(-1) / size
    vague = (estimate.center_covariance.diagonal(0, -2, -1).sum(-1).sqrt() > T("vaguec", 0.35) * shortest) & (real.sum(-1) > 2)
    vague |= (real & ((estimate.direction_variance > T("vagued", 0.52) ** 2) | (estimate.weights < T("light", 0.01)))).any(-1)
    status = fail(status, vague, Status.ILL_CONDITIONED)
    return estimate.junction(origin, size, axes, sigma + 0 * size, status, origin if rough is None else rough)


def _padded(estimate: Estimate, slots: int) -> Estimate:
    extra = slots - estimate.weights.shape[1]
    by_branch = {name: getattr(estimate, name) for name in _BY_BRANCH}
    return estimate._replace(**{name: torch.nn.functional.pad(x, (0, 0) * (x.ndim - 2) + (0, extra)) for name, x in by_branch.items()})


def _fit_class(
    skeleton: Skeleton, claims: Claims, branches: Branches, length: Tensor, origin: Tensor, size: Tensor, terms: int, bins: int
) -> Estimate:
    real, scale = branches.real, size[:, None]
    seen = walk(skeleton, branches, evenly(length, _SAMPLES))
    directions = chords(skeleton, branches, length / 8)
    hub = _hub(seen.position, extent(skeleton)[seen.segment], real, length)
    found = members(skeleton, claims, branches, length * 1.1, hub, (origin, size, directions))
    density = claim_ranges(skeleton, claims, branches, length)[2] / length * scale
    # Small jogs lengthen a polyline, and would carry a smooth curve past the window's end.
    straightened = norm(seen.position.diff(dim=2)).mean(-1) * _SAMPLES
    curves = Curves.rays(0 * origin, directions, density, straightened.minimum(length) / scale)
    bounds = torch.nn.functional.pad(gauss_legendre(TANGENT_NODES, size)[1].cumsum(0), (1, 0))
    curves = _along(curves, unit(walk(skeleton, branches, length[..., None] * bounds).position.diff(dim=2)), terms)
    sd, reach = (x[seen.segment].mean(-1) / scale for x in (skeleton.width, halo(skeleton)))
    stray_share = (skeleton.strays / skeleton.mass)[seen.segment].mean(-1).clamp(0.01, 1)
    profile = Profile(sd, stray_share * density.clamp(min=1), reach)
    tip = blur(skeleton)[seen.segment[:, 0, 0]] / size
    hold = tip.where(real.sum(-1) == 1, T("holdc", 0.1))
    return fit_smooth(Fit(curves, profile, Restraints(hold, 0 * sd, 0 * hold), found), bins)


def _hub(position: Tensor, reach: Tensor, real: Tensor, length: Tensor) -> Tensor:
    """(B,) the distance from the node within which a point's branch is in doubt, with room for the centre to slide."""
    gaps = torch.cdist(position.flatten(1, 2), position.flatten(1, 2)).unflatten(2, position.shape[1:3]).amin(-1)
    sisters = real[:, None] & real[..., None] & ~torch.eye(real.shape[1], dtype=torch.bool, device=real.device)
    touching = (gaps.unflatten(1, position.shape[1:3]) < 2 * reach[..., None]) & sisters[:, :, None]
    run = touching.any(-1).long().cumprod(-1).sum(-1) * length / position.shape[2]
    return (2 * run + 3 * reach[..., 0] * real).amax(-1)


def _along(rays: Curves, tangents: Tensor, terms: int) -> Curves:
    """The rays bent to follow the tangents (B, S, n, D) at the Gauss nodes."""
    local = tangents @ rays.frames.mT
    turning = unit(local[..., 1:]) * norm(local[..., 1:]).atan2(local[..., 0])[..., None]
    turn = choose(rays.real, projection(TANGENT_NODES, min(terms, 5), rays.length) @ turning, rays.length.new_zeros(()))
    return Curves(rays.center, rays.frames, rays.length, rays.real, turn, rays.density).with_terms(terms, max(terms - 1, 2))
