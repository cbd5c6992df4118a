import logging

import numpy as np
import pytest
import tensorly as tl
import torch
from tensorly import decomposition

from tremora.errors import TremoraError
from tremora.nn.heads import WeightLayer, allowed_rank, make_layer
from tremora.nn.losses import HingeLoss

KINDS = ["tucker", "cp", "tt", "linear"]
SHAPES = [(7,), (5, 6), (9, 4, 3), (2, 3, 8), (1, 1, 5), (3, 2, 4, 3)]


def layer_of(kind, shape, rank=3, seed=0):
    torch.manual_seed(seed)
    layer = make_layer(kind, shape, 4, rank).double()
    layer.load_parts([torch.randn_like(part) for part in layer.parts()], torch.randn(4))
    return layer


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("kind", KINDS)
def test_factored_layer_equals_its_full_weight_in_value_and_gradient(kind, shape):
    layer = layer_of(kind, shape)
    x = torch.randn(5, *shape, dtype=torch.float64, requires_grad=True)
    full = layer.full_weight().flatten(1)
    pairs = [
        (layer(x), x.flatten(1) @ full.T + layer.bias, [x, *layer.parameters()]),
        (layer.squared_norm(), full.square().sum(1), layer.parts()),
    ]
    for ours, expected, inputs in pairs:
        torch.testing.assert_close(ours, expected)
        direction = torch.randn_like(ours)
        torch.testing.assert_close(
            torch.autograd.grad(ours, inputs, direction),
            torch.autograd.grad(expected, inputs, direction, retain_graph=True),
        )


@pytest.mark.parametrize("shape", [(5, 6), (9, 4, 3), (3, 2, 4, 3)])
@pytest.mark.parametrize("kind", KINDS[:3])
def test_full_weight_matches_tensorly(kind, shape):
    layer = layer_of(kind, shape)
    for output, ours in enumerate(layer.full_weight().detach().numpy()):
        parts = [part[output].detach().numpy() for part in layer.parts()]
        if kind == "tucker":
            expected = tl.tucker_to_tensor((parts[-1], parts[:-1]))
        else:
            expected = tl.cp_to_tensor((None, parts)) if kind == "cp" else tl.tt_to_tensor(parts)
        np.testing.assert_allclose(ours, expected, atol=1e-12)


@pytest.mark.parametrize("shape", [(7,), (5, 6), (9, 6, 5), (1, 1, 5)])
@pytest.mark.parametrize("kind", KINDS)
def test_load_weight_recovers_a_weight_of_the_layers_own_rank(kind, shape):
    source, layer = layer_of(kind, shape, 2), layer_of(kind, shape, 2, seed=1)
    layer.load_weight(source.full_weight(), source.bias)
    torch.testing.assert_close(layer.full_weight(), source.full_weight(), atol=1e-4, rtol=0)
    torch.testing.assert_close(layer.bias, source.bias)


@pytest.mark.parametrize("kind", KINDS[:3])
def test_load_weight_approximates_as_closely_as_tensorly(kind):
    layer = layer_of(kind, (9, 6, 5))
    weight = layer_of("cp", (9, 6, 5), 5).full_weight().detach()
    layer.load_weight(weight)
    peer = {
        "tucker": lambda w: tl.tucker_to_tensor(decomposition.tucker(w, [3, 3, 3])),
        "cp": lambda w: tl.cp_to_tensor(decomposition.parafac(w, 3)),
        "tt": lambda w: tl.tt_to_tensor(decomposition.tensor_train(w, [1, 3, 3, 1])),
    }[kind]
    expected = np.stack([peer(w) for w in weight.numpy()])
    assert (layer.full_weight() - weight).norm() <= 1.01 * np.linalg.norm(expected - weight.numpy())


@pytest.mark.parametrize("kind", KINDS)
def test_a_zero_weight_loads(kind):
    layer = layer_of(kind, (2, 3, 8))
    layer.load_weight(np.zeros((4, 2, 3, 8)))
    assert not layer.full_weight().any()


@pytest.mark.parametrize("shape", [(512, 8, 4), (2, 3, 4, 14)])
@pytest.mark.parametrize("kind", KINDS)
def test_initial_scores_have_the_same_scale_at_any_size(kind, shape):
    torch.manual_seed(0)
    assert 0.35 < make_layer(kind, shape, 8, 4)(torch.randn(64, *shape)).std() < 0.65


@pytest.mark.parametrize(
    ("kind", "shape", "rank", "used"),
    [
        ("tucker", (2, 2, 5), (2, 3, 5), (2, 2, 4)),
        ("tucker", (2, 3, 56), 5, (2, 3, 5)),
        ("tt", (2, 3, 4), 9, (2, 4)),
        ("tt", (8, 2, 8), (1, 8), (1, 2)),
        ("cp", (2, 3, 56), 9, (6,)),
    ],
)
def test_a_rank_above_what_the_modes_allow_is_clipped_with_a_notice(kind, shape, rank, used, caplog):
    with caplog.at_level(logging.WARNING, "tremora"):
        assert make_layer(kind, shape, 2, used).rank == used
        assert not caplog.text
        assert make_layer(kind, shape, 2, rank).rank == used
    assert "more than a" in caplog.text


@pytest.mark.parametrize("rank", [0, -1, 2.5, (2, 2, 2, 2), "two", None, True])
@pytest.mark.parametrize("kind", KINDS[:3])
def test_a_meaningless_rank_is_refused(kind, rank):
    with pytest.raises(TremoraError, match="rank of a 4 × 4 × 4 tensor"):
        allowed_rank(kind, (4, 4, 4), rank)


class Pattern(WeightLayer):
    def __init__(self, shape, n_outputs, rank):
        super().__init__(shape, n_outputs, rank)
        self.left = torch.nn.Parameter(torch.randn(n_outputs, shape[0], *self.rank))
        self.right = torch.nn.Parameter(torch.randn(n_outputs, *self.rank, shape[1] * shape[2]))

    def compose(self):
        return self.left @ self.right


@pytest.mark.parametrize("scale", [1e-2, 1, 30])
def test_a_layer_that_only_composes_scores_with_the_truncated_svd_of_a_loaded_weight(scale):
    torch.manual_seed(0)
    layer, weight, x = Pattern((6, 4, 2), 3, 2), scale * torch.randn(3, 6, 4, 2), torch.randn(5, 6, 4, 2)
    layer.load_weight(weight, torch.ones(3))
    u, s, v = torch.linalg.svd(weight.flatten(2))
    best = u[..., :2] * s[:, None, :2] @ v[:, :2]
    expected = x.flatten(1) @ best.flatten(1).T + 1
    torch.testing.assert_close(layer(x), expected, atol=0.05 * scale, rtol=0)
    torch.testing.assert_close(layer.squared_norm(), s[:, :2].square().sum(1), atol=0, rtol=0.01)


def test_wrong_shapes_and_names_are_refused():
    with pytest.raises(TremoraError, match=r"\(3, 4\).*\(2, 4, 3\)"):
        make_layer("cp", (3, 4), 2, 1)(torch.zeros(2, 4, 3))
    with pytest.raises(TremoraError, match="Expected a weight"):
        make_layer("cp", (3, 4), 2, 1).load_weight(torch.zeros(2, 12))
    with pytest.raises(TremoraError, match='Did you mean "tucker"'):
        make_layer("tuker", (3, 4), 2, 1)


@pytest.mark.parametrize("kind", KINDS)
def test_autocast_keeps_scores_close_and_the_norm_exact(kind):
    torch.manual_seed(0)
    layer, x = make_layer(kind, (16, 4, 3), 3, 2), torch.randn(8, 16, 4, 3)
    with torch.autocast("cpu", torch.bfloat16):
        scores, norm = layer(x.bfloat16()), layer.squared_norm()
    torch.testing.assert_close(scores, layer(x), atol=0.03, rtol=0)
    assert torch.equal(norm, layer.squared_norm())


@pytest.mark.slow
@pytest.mark.parametrize("hinge", ["one_against_all", "crammer_singer"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_training_step_stays_on_its_device(kind, hinge, fake_mode):
    with torch.device("meta"):
        layer, loss = make_layer(kind, (6, 4, 3), 3, 2), HingeLoss(hinge, class_weight=torch.ones(3))
        x, y, weight = torch.randn(5, 6, 4, 3), torch.zeros(5, dtype=torch.long), torch.ones(5)
    (loss(layer(x), y, weight) + layer.squared_norm().sum()).backward()
    torch.optim.SGD(layer.parameters(), 0.1).step()
    assert {parameter.grad.device.type for parameter in layer.parameters()} == {"meta"}
