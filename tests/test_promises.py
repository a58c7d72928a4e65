"""What the first release offered keeps its names and its order; later arguments come after."""

import inspect

import pytest
import torch

import torchjet

RELEASED = {
    "find_junctions": "points sigma seed",
    "recover": "source center sigma branches directions weights refine seed",
    "solve_jets": "score center sigma directions weights ratio fit_center rows row_count seed",
    "plot": "junctions points path closeups",
    "read_points": "path columns key decimal",
    "save_junctions": "junctions path",
    "load_junctions": "path",
    "load_score": "checkpoint",
    "KDEScore": "points weights",
    "from_model": "model output schedule sigmas time shape dtype chunk differentiable",
    "Junction": "center count directions weights slopes curvatures slope_se curvature_se reach sigma thickness"
    " condition singular_value status",
}


@pytest.mark.parametrize("name", RELEASED)
def test_arguments_keep_their_places(name):
    released, now = RELEASED[name].split(), inspect.signature(getattr(torchjet, name)).parameters
    assert list(now)[: len(released)] == released
    assert all(new.default is not inspect.Parameter.empty for new in list(now.values())[len(released) :])


def test_statuses_keep_their_numbers():
    names = "OK FULL_LINE TOO_FEW_POINTS NOT_CURVE_LIKE ILL_CONDITIONED NOT_CONVERGED NON_FINITE_SCORE"
    assert [torchjet.Status[name] for name in names.split()] == list(range(7))


def test_answers_from_points_are_ordinary_tensors_which_autograd_and_in_place_changes_accept():
    points = torchjet.synthetic.planar_junction("regular_y").sample(3000, thickness=0.01)
    network = torchjet.find_network(points)
    fits = [torchjet.recover(points, [0, 0], refine=refine) for refine in (True, False)]
    parts = [x for result in (network, network.junctions, *fits) for x in vars(result).values()]
    assert not any(x.is_inference() for x in (*parts, *network.paths) if isinstance(x, torch.Tensor))
