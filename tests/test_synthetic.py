from dataclasses import replace

import pytest
import torch
from scipy.integrate import quad
from scipy.stats import kstest
from torch.testing import assert_close

from torchjet import Junction
from torchjet.measures import errors, scale_inconsistency
from torchjet.synthetic import planar_rays, random_junction


def test_arcs_follow_the_closed_form(device):
    truth = random_junction(4, 3).to(device)
    r = torch.linspace(0, 5, 7).to(truth.center)[:, None]
    k = truth.curvatures.norm(dim=-1)[:, None, None]
    want = (k * r).sin() / k * truth.directions[:, None] + (1 - (k * r).cos()) / k**2 * truth.curvatures[:, None]
    assert_close(truth.branches(r[:, 0])[0], want)


def test_wavy_branches_have_the_stated_jets(device):
    truth, h = random_junction(3, 3, family="wavy").to(device), 1e-4
    offsets, log_density = truth.branches(truth.center.new_tensor([-h, h]))
    assert_close(offsets.diff(dim=1)[:, 0] / (2 * h), truth.directions)
    assert_close(offsets.sum(1) / h**2, truth.curvatures, atol=1e-5, rtol=0)
    assert_close(log_density.diff()[:, 0] / (2 * h), truth.slopes)


def test_sampler_follows_the_density_and_the_thickness(device):
    truth = planar_rays([0], [1], [0.4], [0]).to(device)
    x = truth.sample(500)[:, 0].cpu().numpy()

    def mass(r):
        return quad(lambda s: 2.718281828 ** (0.4 * s - 0.05 * s * s), 0, r)[0]

    assert kstest([mass(r) / mass(5) for r in x], "uniform").pvalue > 0.01
    assert truth.sample(5000, thickness=0.1)[:, 1].std().item() == pytest.approx(0.1, rel=0.05)


def test_population_score_of_a_straight_ray_is_the_closed_form(device):
    truth = planar_rays([0], [1], [0], [0]).to(device)
    truth = replace(truth, decay=0 * truth.decay)
    x, width = truth.center.new_tensor([[0.03, 0.1], [-0.1, -0.02]]), 0.05
    t = x[:, 0] / width
    along = (-t * t / 2).exp() / (2 * torch.pi) ** 0.5 / torch.special.ndtr(t) / width
    assert_close(truth.score(thickness=0.04)(x, 0.03), torch.stack([along, -x[:, 1] / width**2], 1))


def test_errors_line_branches_up(device):
    truth = random_junction(3, 4, batch=(2,)).to(device)
    v, w, a, k = (x.flip(1) for x in (truth.directions, truth.weights, truth.slopes, truth.curvatures))
    fit = Junction.build(truth.center, v, w, w[:, 0], 0 * w[:, 0], slopes=1.25 * a, curvatures=1.25 * k)
    assert_close(errors(fit, truth).jet, torch.full_like(w[:, 0], 0.25))
    assert errors(replace(fit, count=fit.count - 1), truth).jet.isinf().all()


def test_only_true_scores_are_consistent_across_scales(device):
    truth = random_junction(2, 3).to(device)
    x, score = truth.sample(64, 0.1), truth.score()
    assert scale_inconsistency(score, x, 0.1) < 0.01
    assert scale_inconsistency(lambda x, sigma: score(x, sigma) * (sigma / 0.1) ** 0.5, x, 0.1) > 0.1
