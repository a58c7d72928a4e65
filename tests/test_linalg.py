import numpy as np
import torch
from torch.testing import assert_close

from torchjet.linalg import gauss_newton, least_squares, levenberg_marquardt
from torchjet.tensors import gaussian


def test_least_squares_keeps_its_digits_and_flags_lost_rank(device):
    like = torch.zeros((), dtype=torch.float64, device=device)
    u, _, vh = torch.linalg.svd(gaussian((2, 30, 6), 0, like), full_matrices=False)
    design = u * torch.logspace(0, -5, 6).to(like) @ vh
    design[1, :, 0] = design[1, :, 1]
    response = gaussian((2, 30, 1), 1, like)
    solution, factor = least_squares(design, response)
    np.testing.assert_allclose(
        solution[0].cpu(), np.linalg.lstsq(design[0].cpu(), response[0].cpu(), rcond=None)[0], 1e-8
    )
    assert factor.full_rank.tolist() == [True, False]
    assert solution.isfinite().all()
    np.testing.assert_allclose([x[0].item() for x in factor.singular_range()], [1e-5, 1], rtol=0.01)


def test_levenberg_marquardt_solves_rosenbrock_beside_a_broken_item(device):
    def expand(p):
        x, y = p.unbind(1)
        rows = torch.stack([-20 * x, 0 * x + 10, 0 * x - 1, 0 * x], 1).view(-1, 2, 2)
        return gauss_newton(torch.stack([10 * (y - x * x), 1 - x], 1), rows)

    start = torch.tensor([[-1.2, 1], [3, -2], [torch.nan, 0]], dtype=torch.float64, device=device)
    best = levenberg_marquardt(expand, start, iterations=100, atol=1e-20)
    assert best.converged.tolist() == [True, True, False]
    assert_close(best.point[:2], torch.ones_like(start[:2]))
