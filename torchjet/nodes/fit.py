"""From the branches at some places of a skeleton to their junctions: the smooth fit where it holds, and the tests."""

from typing import NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

from ..cloud.prepare import Cloud
from ..estimate import Estimate
from ..graph.skeleton import Skeleton
from ..junction import Junction, Status, fail
from ..tensors import blend, norm, placed, size_groups
from .branches import Branches, evenly, remaining, smooth_windows, terms_afforded, walk
from .leftovers import leftover_misfit
from .members import Claims, claim_ranges
from .rough import read_polylines, short_stretch
from .smooth import fit_smooth
from .start import Windows, first_fit

# Junctions are fitted in classes of so many terms and bins, so that a short branch costs little.
_CLASSES = ((3, 12), (6, 24), (11, 40))
# Limits on a fit's terms: the unknowns of one junction, and the points that each term needs.
_MOST_UNKNOWNS, _POINTS_PER_TERM = 1200, 5
# A branch that stays smooth for this many short stretches does not zigzag: one jog in it is chance.
_SMOOTH_STRETCHES = 2.0
# Of the shortest window: a smooth fit whose centre has moved farther is no longer about this node.
_MOST_MOVE = 0.5
# A junction is refused if its centre's error reaches this share of its shortest edge, which may then not be there;
# or if a direction's error reaches 30 degrees.
_VAGUE_CENTER, _VAGUE_DIRECTION = 0.35, 0.52
# A lighter branch cannot be told from the tail of the others, unless the caller says that it is there.
_LEAST_WEIGHT = 0.01
# A search tries every junction, so there a fourth branch must be heavier not to be a stray track.
_LEAST_EXTRA = 0.02
# A KDE shows a junction at a sigma of twice its thickness and this many of its sparsest gaps, if that is no more than
# the share _SIGMA_OF_WINDOW of its shortest branch.
_SIGMA_SPACINGS, _SIGMA_OF_WINDOW = 30.0, 1 / 7
# A spur may be a fold if it is under this many widths long, and this share of two other branches that are alike; and
# if it is this many times as dense as they are.
_FOLD_WIDTHS, _FOLD_SHARE, _FOLD_DENSITY = 25.0, 0.5, 1.4
# The lighter of two alike branches has at least this share of their mean.
_ALIKE = 0.75
_WIDTH_SAMPLES = 8


class Asked(NamedTuple):
    """What `recover` knows of each place, (B,)."""

    rough: Tensor  # (B, D) the centre that a failed item keeps
    status: Tensor
    fixed_count: bool


def fit_junctions(
    cloud: Cloud,
    skeleton: Skeleton,
    claims: Claims,
    branches: Branches,
    sigma: Tensor | float | None,
    asked: Asked | None = None,
    progress: tqdm | None = None,
) -> Junction:
    """A flat batch, with its slots in the order of `branches`."""
    real, length = branches.real, smooth_windows(skeleton, branches)
    origin = walk(skeleton, branches, 0 * length[..., None]).position[:, 0, 0]
    size = length.where(real, torch.inf).amin(-1)
    windows = Windows(branches, length.where(real, size[:, None]), origin, size)
    counts = claim_ranges(skeleton, claims, branches, windows.length)[2]
    estimate = _estimates(skeleton, claims, windows, counts, progress)
    estimate = estimate._replace(misfit=estimate.misfit.fmax(leftover_misfit(skeleton, cloud.index, claims, windows)))
    least_weight = 0.0 if asked is not None and asked.fixed_count else _LEAST_WEIGHT
    estimate = _without_faint_extras(estimate, counts / windows.length, _LEAST_EXTRA if asked is None else least_weight)
    if sigma is None:
        spacing = (windows.length / counts.clamp(min=1) * real).amax(-1)
        sigma = (2 * estimate.thickness * size).maximum(_SIGMA_SPACINGS * spacing).minimum(_SIGMA_OF_WINDOW * size)
    origin, axes = cloud.point(origin), None if cloud.axes is None else cloud.axes[None]
    rough, status = (origin, torch.zeros_like(counts[:, 0])) if asked is None else asked[:2]
    doubtful = _is_vague(estimate, remaining(skeleton, branches) / size[:, None]) | _may_be_fold(skeleton, branches)
    doubtful |= ((estimate.weights > 0) & (estimate.weights < least_weight)).any(-1)
    status = fail(status, doubtful, Status.ILL_CONDITIONED)
    return estimate.junction(origin, size, axes, sigma + 0 * size, status, rough)


def _estimates(skeleton: Skeleton, claims: Claims, windows: Windows, counts: Tensor, progress: tqdm | None) -> Estimate:
    """The smooth fit, or where the branches zigzag, have next to no points or defeat it, the polylines' reading."""
    branches, length, origin, size = windows
    real, stretch = branches.real, short_stretch(skeleton, branches)
    estimate, zigzag = read_polylines(skeleton, branches, stretch, origin, size)
    smooth = ((~zigzag | (length > _SMOOTH_STRETCHES * stretch)) & ((counts > _POINTS_PER_TERM) | ~real)).all(-1)
    width = skeleton.width[walk(skeleton, branches, evenly(length, _WIDTH_SAMPLES)).segment].mean(-1)
    terms = (terms_afforded(length, width).minimum(counts // _POINTS_PER_TERM) * real).amax(-1)
    terms = terms.minimum(_MOST_UNKNOWNS // (real.sum(-1) * origin.shape[1]))
    kind = torch.bucketize(terms, terms.new_tensor([most + 1 for most, _ in _CLASSES[:-1]]))
    # Forks of three are the most common by far, and would waste half of their unknowns on a larger junction's padding.
    kind = 2 * kind + (real.sum(-1) > 3)
    if progress is not None:
        progress.update(int((~smooth).sum()))
    for number in kind[smooth].unique().tolist():
        (chosen,), (most, bins) = (smooth & (kind == number)).nonzero().unbind(1), _CLASSES[number // 2]
        slots = int(real[chosen].sum(-1).max())
        for group in size_groups(counts[chosen].sum(-1) + slots * most * bins * origin.shape[1] ** 2 // 4, 1):
            i = chosen[group]
            fitted = fit_smooth(first_fit(skeleton, claims, windows.part(i, slots), most), bins)
            sound = (norm(fitted.center) < _MOST_MOVE) & fitted.variance().isfinite() & (fitted.misfit < 1)
            fitted = _padded(fitted, real.shape[1])
            estimate = placed(estimate, i, blend(sound, fitted, Estimate(*(x[i] for x in estimate))))
            if progress is not None:
                progress.update(len(i))
    return estimate


def _padded(estimate: Estimate, slots: int) -> Estimate:
    extra = slots - estimate.weights.shape[1]
    shared = ("center", "center_covariance")
    by_branch = {name: x for name, x in estimate._asdict().items() if x.ndim > 1 and name not in shared}
    pad = torch.nn.functional.pad
    return estimate._replace(**{name: pad(x, (0, 0) * (x.ndim - 2) + (0, extra)) for name, x in by_branch.items()})


def _without_faint_extras(estimate: Estimate, density: Tensor, least: float) -> Estimate:
    """A faint track that touches a junction of three or more real branches does not void it, and is left out."""
    # The others' tails swell a faint branch near the centre, so its whole window has a say too.
    heavy = estimate.weights.minimum(density / density.sum(-1, keepdim=True)) >= least
    weights = estimate.weights * (heavy | (heavy.sum(-1, keepdim=True) < 3))
    return estimate._replace(weights=weights / weights.sum(-1, keepdim=True))


def _may_be_fold(skeleton: Skeleton, branches: Branches) -> Tensor:
    """(B,) a curve that runs out and back on itself looks like a short spur of twice its density."""
    edge, mass = branches.edge, skeleton.per_edge(skeleton.mass)
    length, width = skeleton.edge_length[edge], (skeleton.per_edge(skeleton.mass * skeleton.width) / mass)[edge]
    density = (mass[edge] / length * branches.real).sort(-1, descending=True)
    short_spur = (skeleton.degree[skeleton.ends[edge]].amin(-1) == 1) & (length < _FOLD_WIDTHS * width)
    short_spur &= (length[..., None] < _FOLD_SHARE * length[:, None]).logical_and(branches.real[:, None]).sum(-1) == 2
    others = density.values[:, 1:].sum(-1) / 2
    doubled = (density.values[:, 0] > _FOLD_DENSITY * others) & short_spur.gather(1, density.indices)[:, 0]
    return doubled & (branches.real.sum(-1) == 3) & (density.values[:, :3].amin(-1) > _ALIKE * others)


def _is_vague(estimate: Estimate, edge_length: Tensor) -> Tensor:
    real = estimate.weights > 0
    center_error = estimate.center_covariance.diagonal(0, -2, -1).sum(-1, keepdim=True).sqrt()
    unplaced = (center_error > _VAGUE_CENTER * edge_length) & (real.sum(-1, keepdim=True) > 2)
    unsure = estimate.direction_variance > _VAGUE_DIRECTION**2
    return (real & (unplaced | unsure)).any(-1)
