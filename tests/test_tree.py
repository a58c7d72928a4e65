import pytest
import torch

from torchjet.tensors import gaussian
from torchjet.tree import Tree


@pytest.mark.parametrize("count", [1, 50, 3001])
def test_searches_match_brute_force(count, device):
    points = gaussian((count, 3), 0, torch.zeros((), dtype=torch.float64, device=device))
    centers, radius = 0.5 * points[:5] + 0.1, torch.ones_like(points[:5, 0])
    tree, gap = Tree(points, 32), torch.cdist(centers, points)
    ball = tree.within(centers, radius, count, 0.3 * radius)
    for rows, weights, want in zip(ball.rows, ball.weights, (gap >= 0.3) & (gap < 1), strict=True):
        assert sorted(rows[weights > 0].tolist()) == want.nonzero()[:, 0].tolist()
    assert torch.equal(tree.nearest(centers, 5).rows, gap.argsort()[:, :5])
    thinned = tree.within(centers, radius, 100)
    assert thinned.rows.shape[1] <= 130
    assert torch.allclose(thinned.weights.sum(-1), (gap < 1).sum(-1).double())
