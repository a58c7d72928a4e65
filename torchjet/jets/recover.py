"""From a score and rough centres to junctions: the first stage, then the published or the refined second stage."""

import torch

from ..junction import Junction
from ..scores.query import Field
from ..tangent.blind import find_ridges
from ..tangent.rays import Rays
from .published import first_stage, second_stage
from .score_fit import fit_score


@torch.no_grad()
def recover_from_score(field: Field, given: Rays | None, branches: int | None, refine: bool, seed: int) -> Junction:
    """A junction near each of the field's origins. `given` rays are a start; they or `branches` fix the count."""
    if not refine:
        return second_stage(field, first_stage(field, None, branches, seed) if given is None else given)
    if given is not None:
        return fit_score(field, given, (given.weights > 0).sum(-1), seed)
    rays = find_ridges(field, seed).strongest_first(branches)
    return fit_score(field, rays, None if branches is None else torch.full_like(rays.status, branches), seed)
