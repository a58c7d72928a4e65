"""The junction near each of some centres: the road of a search, walked on the points around them alone."""

import torch
from torch import Tensor

from .views import Surroundings, surroundings
from ..cloud.prepare import Cloud, prepare
from ..edges.junctions import at_scale
from ..edges.fit import FEWEST_POINTS, fit_edges
from ..graph.skeleton import Skeleton
from ..jets.published import first_stage, second_stage
from ..junction import Junction, Status
from ..nodes.branches import Branches, evenly, smooth_windows, walk
from ..nodes.fit import fit_junctions
from ..nodes.hints import densest, matching
from ..nodes.members import Claims
from ..nodes.places import nearest_places
from ..scores.query import Field
from ..sparse import Index
from ..tangent.rays import Rays
from ..tensors import items, norm, unit
from ..tune import T

# A branch that reaches this share of a view's radius may have been cut short by it.
_RIM = 0.8
# A centre is among the points if its nearest few are no farther from it than this many times their own spread.
_AMONG = 3.0


@torch.no_grad()
def recover_from_points(
    points: Tensor, center: Tensor, sigma: Tensor | None, given: Rays | None, branches: int | None, refine: bool
) -> Junction:
    """A flat batch. `given` rays or `branches` fix the count."""
    cloud, rough = prepare(points), center.reshape(-1, center.shape[-1]).double()
    sigma = None if sigma is None else sigma.reshape(-1).double()
    directions = None if given is None else unit(cloud.inward(given.directions))
    found = _from_narrowest_view(cloud, rough, sigma, directions, branches)
    if refine:
        return found
    field = Field.around(cloud.score(), rough, found.sigma)
    status = found.status.masked_fill(found.status == Status.FULL_LINE, Status.OK)
    if given is not None:
        return second_stage(field, given._replace(status=status))
    start = Rays((found.center - rough) / found.sigma[:, None], found.directions, found.weights, status)
    return second_stage(field, first_stage(field, start.strongest_first(), None, 0))


def _from_narrowest_view(
    cloud: Cloud, rough: Tensor, sigma: Tensor | None, directions: Tensor | None, count: int | None
) -> Junction:
    """Each centre is answered from the first view that holds its branches whole."""
    centers, waiting = cloud.inward(rough - cloud.origin), torch.arange(len(rough), device=rough.device)
    parts, order, views = [], [], T("views", ((8192, 1024, 1.0), (2**18, 4096, 0.5)))
    for seen, whole, rate in views:
        last = seen >= min(len(cloud.index.points), views[-1][0])
        view = surroundings(cloud.index, centers[waiting], seen, whole, rate)
        skeleton, owner = _skeleton(view, None if sigma is None else sigma[waiting])
        done = torch.zeros_like(waiting, dtype=torch.bool)
        if len(skeleton.edge):
            branches, near = nearest_places(skeleton, owner, view.centers)
            done = near & (last | _inside(skeleton, branches, view))
        if bool(done.any()):
            i, branches = waiting[done], items(branches, done)
            claims, status = Claims.of(skeleton, cloud.index, owner, done), torch.zeros_like(i)
            if directions is not None:
                branches, status = matching(skeleton, branches, directions[i])
            elif count is not None:
                branches, status = densest(skeleton, branches, count)
            scale = None if sigma is None else sigma[i]
            parts.append(fit_junctions(cloud, skeleton, claims, branches, scale, owner=owner, status=status, rough=rough[i]))
            order.append(i)
        if last:
            curves = torch.bincount(owner, skeleton.mass, len(waiting))[~done] / view.counts[~done]
            parts.append(_refusals(cloud, rough[waiting[~done]], None if sigma is None else sigma[waiting[~done]], curves))
            order.append(waiting[~done])
        waiting = waiting[~done]
        if last or not len(waiting):
            break
    return Junction.cat(parts)[torch.cat(order).argsort()]


def _skeleton(view: Surroundings, sigma: Tensor | None) -> tuple[Skeleton, Tensor]:
    skeleton = fit_edges(Index(view.points), thin=False)
    if sigma is not None:
        skeleton = at_scale(skeleton, lambda vertices: (sigma / view.radius)[view.owner(vertices)])
    return view.restore(skeleton)


def _inside(skeleton: Skeleton, branches: Branches, view: Surroundings) -> Tensor:
    position = walk(skeleton, branches, evenly(smooth_windows(skeleton, branches), 8)).position
    farthest = (norm(position - view.centers[:, None, None]).amax(-1) * branches.real).amax(-1)
    return farthest < T("rim", 0.6) * view.radius


def _refusals(cloud: Cloud, rough: Tensor, sigma: Tensor | None, curves: Tensor) -> Junction:
    """For centres with no curve near them. `curves` (B,) is the share of the points in view that lie on one."""
    points = cloud.index.points
    gaps, rows = cloud.index.nearest(cloud.inward(rough - cloud.origin), 4 * FEWEST_POINTS)
    spread = norm(points[rows] - points[rows[:, :1]]).amax(-1)
    among = gaps[:, 0] < _AMONG * spread
    status = torch.full_like(rows[:, 0], Status.NOT_CURVE_LIKE).masked_fill(curves > 0.5, Status.NO_JUNCTION_HERE)
    whole = norm(points.amax(0) - points.amin(0))
    status = status.masked_fill((~among & (gaps[:, 0] > whole)) | (len(points) < 2 * FEWEST_POINTS), Status.TOO_FEW_POINTS)
    nothing = torch.zeros_like(rough[:, None])
    return Junction.build(rough, nothing, nothing[..., 0], gaps[:, -1].clamp(min=1e-150) if sigma is None else sigma, status)
