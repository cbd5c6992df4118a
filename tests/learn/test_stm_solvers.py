import numpy as np
import pytest
import torch
from sklearn.svm import SVC

from tremora.learn.tensor import exact as stm_exact
from tremora.learn.tensor import qp as stm_qp
from tremora.learn.tensor.gradient import descend
from tremora.learn.tensor.problem import HingeProblem
from tremora.learn.tensor.steps import steps
from tremora.learn.tensor.weights import seeded_layer
from tremora.nn.heads import make_layer

KINDS = ["tucker", "cp", "tt"]


def primal(Z, sign, cost, w, b):
    return w @ w / 2 + cost @ np.maximum(1 - sign * (Z @ w + b), 0)


def overlapping(n, d, seed=0):
    rng = np.random.default_rng(seed)
    y = np.arange(n) % 3
    X = rng.normal(size=(n, d)) + 2.5 * rng.normal(size=(3, d))[y] / d**0.5
    return X, np.where(y == np.arange(3)[:, None], 1.0, -1.0), rng.uniform(0.5, 2, n)


@pytest.mark.parametrize(
    ("n", "d", "C"),
    [(90, 5, 1.0), (40, 60, 100.0), (60, 8, 1e-4), (400, 45, 0.05), (260, 200, 1.0)],
    ids=["primal", "dual", "tiny C", "primal working set", "dual working set"],
)
def test_svms_match_libsvm(n, d, C):
    Z, sign, weight = overlapping(n, d)
    Z[3::30] = Z[0]  # repeated rows make the Gram matrix singular
    guess = torch.tensor(np.random.default_rng(1).normal(-1, 1, sign.shape))  # a poor start must not matter
    ours = stm_qp.solve_svms(torch.tensor(Z), torch.tensor(sign), torch.tensor(C * weight), guess, None, 1e-9)
    for k in range(3):
        peer = SVC(kernel="linear", C=C, tol=1e-5).fit(Z, sign[k], sample_weight=weight)
        w, b = ours.weight[k].numpy(), ours.bias[k].item()
        np.testing.assert_allclose(w, peer.coef_[0], atol=3e-3 * np.abs(w).max())
        best = primal(Z, sign[k], C * weight, peer.coef_[0], peer.intercept_[0])
        assert primal(Z, sign[k], C * weight, w, b) <= best * (1 + 1e-8)


@pytest.mark.parametrize("seed", range(12))
def test_the_duality_gap_closes_on_badly_scaled_problems(seed):
    rng = np.random.default_rng(seed)
    Z, sign, weight = overlapping(rng.choice([6, 50, 250]), rng.choice([1, 7, 60]), seed)
    Z, cost = Z * 10 ** rng.uniform(-2, 1, Z.shape[1]), weight**3 * 10 ** rng.uniform(-4, 4)
    w, b, alpha, _ = (
        t.numpy()
        for t in stm_qp.solve_svms(*map(torch.tensor, (Z, sign, cost, np.ones_like(sign))), None, 1e-7)
    )
    for k in range(3):
        assert alpha[k].min() >= 0 and (alpha[k] <= cost * (1 + 1e-9)).all()
        assert abs(alpha[k] @ sign[k]) < 1e-6 * alpha[k].sum()
        dual = alpha[k].sum() - np.square((alpha[k] * sign[k]) @ Z).sum() / 2
        assert primal(Z, sign[k], cost, w[k], b[k]) == pytest.approx(dual, rel=1e-5)


@pytest.mark.parametrize("degenerate", [False, True])
@pytest.mark.parametrize("shape", [(5, 4), (4, 1, 6), (3, 4, 2, 5)])
@pytest.mark.parametrize("kind", KINDS)
def test_each_step_is_whitened(kind, shape, degenerate):
    """For any θ the rebuilt weight has θ's norm, and gives x the score that θ gives its projection."""
    layer = seeded_layer(kind, shape, 2, 2).requires_grad_(False)
    parts = [torch.zeros_like(part) if degenerate else 3 * part for part in layer.parts()]
    x = torch.randn(7, *shape, dtype=torch.float64)
    for step in steps(layer):
        block = step(parts)
        design = block.project(x).flatten(2)
        theta = design[:, 0].contiguous()
        layer.load_parts(block.rebuild(theta))
        torch.testing.assert_close(layer.squared_norm(), theta.square().sum(1))
        torch.testing.assert_close(layer(x).T, torch.einsum("knd,kd->kn", design, theta))


@pytest.mark.parametrize("kind", KINDS)
def test_objective_never_rises_from_one_step_to_the_next(kind, monkeypatch):
    X, sign, weight = overlapping(90, 60)
    problem = HingeProblem.of(X, np.arange(90), (3, 4, 5), sign, weight, torch.device("cpu")).loaded()
    layer, Z, seen = seeded_layer(kind, (3, 4, 5), 3, 2), problem.x.flatten(1).numpy(), []

    def record():
        W, b = layer.full_weight().detach().flatten(1).numpy(), layer.bias.detach().numpy()
        seen.append([primal(Z, sign[k], weight, W[k], b[k]) for k in range(3)])

    def watched(*arguments):
        record()
        return stm_qp.solve_svms(*arguments)

    monkeypatch.setattr(stm_exact, "solve_svms", watched)
    outcome = stm_exact.fit_exact(problem, layer, 6, 1e-6)
    record()
    assert len(seen) > 6 and np.diff(seen, axis=0).max() < 1e-9
    assert (np.array(seen[-1]) < 0.8 * np.array(seen[1])).any()
    np.testing.assert_allclose(outcome.objective, seen, rtol=1e-9)


def test_classes_solved_in_several_batches_give_the_same_weights(monkeypatch):
    X, sign, weight = overlapping(60, 20)
    problem = HingeProblem.of(X, np.arange(60), (4, 5), sign, weight, torch.device("cpu")).loaded()
    together, apart = (seeded_layer("cp", (4, 5), 3, 2) for _ in range(2))
    stm_exact.fit_exact(problem, together, 1, 1e-9)
    monkeypatch.setattr(stm_exact, "_BATCH_VALUES", 1)
    stm_exact.fit_exact(problem, apart, 1, 1e-9)
    torch.testing.assert_close(apart.full_weight(), together.full_weight(), atol=1e-5, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("form", [stm_qp.PrimalProgram, stm_qp.DualProgram])
@pytest.mark.parametrize("kind", KINDS)
def test_an_exact_step_stays_on_its_device(kind, form, fake_mode):
    with torch.device("meta"):
        layer = make_layer(kind, (3, 4, 5), 2, 2)
        parts = [part.detach().double() for part in layer.parts()]
        x, sign = torch.randn(9, 3, 4, 5), torch.ones(2, 9, dtype=torch.float64)
    for step in steps(layer):
        block = step(parts)
        design = block.project(x).flatten(2)
        program = form(design, sign, sign, sign.new_zeros(2, design.shape[2] + 1))
        at = program.start(sign)
        at = program.advance(at, *program.measure(at))
        assert {part.device.type for part in block.rebuild(program.weight(at))} == {"meta"}


def test_a_gradient_step_stays_on_its_device(fake_mode):
    with torch.device("meta"):
        layer = make_layer("tt", (3, 4, 5), 2, 2)
        batch = torch.randn(9, 3, 4, 5), torch.ones(2, 9).double(), torch.ones(9).double(), torch.ones(())
    descend(layer, torch.optim.Adam(layer.parameters()), *batch)
    assert layer.bias.grad.device.type == "meta"
