import numpy as np
import pytest
import torch
from benchmarks import reference
from torch.testing import assert_close

from torchjet import Status, solve_jets
from torchjet.geometry.rays import pack_jets
from torchjet.jets.response import design_matrix, matched_response, naive_response, perturbation_bound
from torchjet.jets.rows import ROW_DESIGNS, candidate_queries, ray_queries
from torchjet.measures import errors
from torchjet.scores.query import Field
from torchjet.synthetic import planar_rays, random_junction


def solve(truth, sigma, center=None, **options):
    center = truth.center if center is None else center
    return solve_jets(truth.score(), center, sigma, truth.directions, truth.weights, **options)


@pytest.mark.parametrize(("dim", "branches"), [(2, 3), (3, 4), (9, 3)])
@pytest.mark.parametrize("rows", ["all", "d_optimal"])
def test_matches_the_numpy_reference(dim, branches, rows):
    truth = random_junction(dim, branches)
    z = (ray_queries if rows == "all" else candidate_queries)(truth.directions[None])[0].numpy()
    center, v, w = (x.numpy() for x in (truth.center, truth.directions, truth.weights))
    want = reference.solve(lambda x, s: truth.score()(x, s).numpy(), center, 0.05, v, w, z, rows != "all")
    fit = solve(truth, 0.05, rows=rows)
    np.testing.assert_allclose(fit.slopes, want[0], atol=1e-8)
    np.testing.assert_allclose(fit.curvatures, want[1], atol=1e-8)


@pytest.mark.parametrize("fit_center", [False, True])
@pytest.mark.parametrize("dim", [3, 8])
def test_error_is_first_order_and_the_centre_third(fit_center, dim, device):
    truth = random_junction(dim, 4, family="wavy").to(device)
    coarse, fine = (
        errors(solve(truth, s, truth.center + fit_center * 0.3 * s * s, fit_center=fit_center), truth)
        for s in (0.02, 0.01)
    )
    assert (coarse.jet / fine.jet).item() == pytest.approx(2, abs=0.1)
    assert not fit_center or (coarse.center / fine.center).item() == pytest.approx(8, abs=0.6)


@pytest.mark.parametrize("rows", ROW_DESIGNS)
@pytest.mark.parametrize("fit_center", [False, True])
def test_the_minimal_number_of_scalars_suffices(rows, fit_center, device):
    truth = random_junction(3, 3).to(device)
    fit = solve(truth, 0.001, rows=rows, row_count=9 + 3 * fit_center, fit_center=fit_center)
    assert errors(fit, truth).jet < (0.02 if rows in ("d_optimal", "qr") else 0.5)


@pytest.mark.parametrize("dim", [3, 8])
def test_singular_values_are_the_designs(dim, device):
    truth = random_junction(dim, 4, batch=(8,)).to(device)
    v, fit = truth.directions, solve(truth, 0.05, fit_center=True)
    exact = torch.linalg.svdvals(design_matrix(ray_queries(v), v, truth.weights, v.new_full((8,), 2.0)))
    assert_close(fit.singular_value, exact[:, -1], rtol=0.25, atol=0)
    assert_close(fit.condition, exact[:, 0] / exact[:, -1], rtol=0.35, atol=0)


@pytest.mark.parametrize("rows", ["all", *ROW_DESIGNS])
@pytest.mark.parametrize("dim", [2, 7])
def test_padding_and_a_failed_item_leave_the_rest_alone(rows, dim, device):
    truth = random_junction(dim, 4, batch=(3,)).to(device)
    w = truth.weights.clone()
    w[0, 3] = 0

    def score(x, sigma):
        return truth.score()(x, sigma) * x.new_tensor([1, torch.nan, 1])[:, None, None]

    fit = solve_jets(score, truth.center, 0.05, truth.directions, w, rows=rows)
    alone = solve_jets(truth[0].score(), truth.center[0], 0.05, truth.directions[0, :3], w[0, :3], rows=rows)
    assert fit.status.tolist() == [Status.OK, Status.NON_FINITE_SCORE, Status.OK]
    assert fit.slopes[1].isnan().all()
    assert_close(fit[0].curvatures, alone.padded(4).curvatures)


def test_a_full_line_keeps_what_is_identifiable(device):
    truth = planar_rays([0, 180], [1, 1], [0.3, -0.1], [0.4, 0.2]).to(device)
    fit = solve(truth, 0.01, truth.center + truth.center.new_tensor([0, 5e-5]), fit_center=True)
    assert fit.status == Status.FULL_LINE
    assert errors(fit, truth).jet < 0.04
    assert errors(fit, truth).center < 5e-6


def test_colliding_rays_are_ill_conditioned():
    fit = solve(planar_rays([0, 1e-4, 120], [1, 1, 1], [0.0] * 3, [0.0] * 3), 0.05)
    assert fit.status == Status.ILL_CONDITIONED
    assert fit.slopes.isnan().all()


def test_float32_in_gives_float32_out(device):
    truth = random_junction(2, 3).to(device)
    fit = solve(truth, 0.05, truth.center.float())
    assert_close(fit.slopes, solve(truth, 0.05).slopes.float(), atol=2e-3, rtol=0)


@pytest.mark.parametrize("dim", [2, 5])
def test_gradients(dim, device):
    truth = random_junction(dim, 3).to(device)
    score = truth.score()

    def jets(center, sigma, v, w, gain):
        fit = solve_jets(lambda x, s: gain * s * score(x, s), center, sigma, v, w, fit_center=True)
        return fit.slopes, fit.curvatures, fit.center

    inputs = (truth.center, truth.center.new_tensor(0.3), truth.directions, truth.weights, truth.weights[0])
    assert torch.autograd.gradcheck(jets, [x.clone().requires_grad_() for x in inputs], atol=1e-4)


def test_naive_response_shares_the_limit_and_the_bound_holds(device):
    truth = random_junction(2, 3, batch=(1,)).to(device)
    v, w, z = truth.directions, truth.weights, candidate_queries(truth.directions)
    field = Field.around(truth.score(), truth.center, w.new_tensor([0.005]))
    design, jets = design_matrix(z, v, w)[0], pack_jets(v, truth.slopes, truth.curvatures).flatten()
    assert_close(naive_response(field, z, v, w).flatten(), design @ jets, atol=0.01, rtol=0)
    response = matched_response(field, z, w.new_tensor([2.0])).flatten()
    wrong = design_matrix(z, v, w + w.new_tensor([0.01, 0, -0.01]))[0]
    error = (torch.linalg.pinv(wrong) @ response - jets).norm()
    least, bias = torch.linalg.svdvals(design)[-1], (response - design @ jets).norm()
    assert (
        error < perturbation_bound(least, bias, 0 * bias, torch.linalg.matrix_norm(wrong - design, 2), jets.norm()) < 1
    )
    assert perturbation_bound(least, bias, bias, 2 * least, jets.norm()).isinf()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"center": [0.0]}, "D >= 2"),
        ({"center": [0.0, float("nan")]}, "center must be finite"),
        ({"sigma": 0}, "sigma must be positive"),
        ({"sigma": torch.tensor(-1.0)}, "sigma must be positive"),
        ({"sigma": [0.1, 0.2]}, "sigma must broadcast"),
        ({"ratio": 1}, "ratio must be a number > 1"),
        ({"directions": [[1, 0], [2, 0]]}, "repeated direction"),
        ({"directions": [[1, 0], [0, 0]]}, "zero vector"),
        ({"directions": [[1, 0, 0]]}, "directions must have shape"),
        ({"weights": [1, -1]}, "weights must be >= 0"),
        ({"weights": [0, 1]}, "come first"),
        ({"weights": [1, 1, 1]}, "one a direction"),
        ({"score": lambda x, s: x[..., :1]}, "input's shape"),
        ({"score": 3}, "callable"),
        ({"rows": "best"}, "rows must be one of"),
        ({"rows": "qr", "row_count": 3}, "row_count must lie between"),
    ],
)
def test_bad_input(change, message):
    good = {"score": lambda x, s: x, "center": [0, 0], "sigma": 0.1, "directions": [[1, 0], [0, 1]], "weights": [1, 1]}
    with pytest.raises(ValueError, match=message):
        solve_jets(**good | change)


def test_the_batched_numpy_peer_solves_the_same_problem():
    truth = random_junction(3, 4, batch=(5,))
    score, z = truth.score(), ray_queries(truth.directions)
    fit = solve_jets(score, truth.center, 0.05, truth.directions, truth.weights)
    center, v, w, z = (x.numpy() for x in (truth.center, truth.directions, truth.weights, z))
    slopes, curvatures = reference.solve_batch(lambda x, s: score(x, s).numpy(), center, 0.05, v, w, z)
    assert_close(fit.slopes, torch.from_numpy(slopes))
    assert_close(fit.curvatures, torch.from_numpy(curvatures))
