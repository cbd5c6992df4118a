import tracemalloc

import numpy as np
import pytest
import tensorly as tl
import torch
from sklearn.datasets import load_digits
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import log_loss
from sklearn.model_selection import GridSearchCV
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC
from sklearn.utils.estimator_checks import parametrize_with_checks

from tremora.data.splits import grouped_folds
from tremora.learn.tensor.stm import SupportTensorMachine as STM
from tremora.nn.heads import make_layer

FORMS = ["tucker", "cp", "rank1", "tt"]


def planted(n, shape=(4, 5, 6), classes=3, rank=1, strength=2.5, seed=0):
    """Simulated tensors: white noise plus a class mean of low rank. Returns X, y and those means."""
    rng = np.random.default_rng(seed)
    means = np.stack(
        [
            tl.cp_to_tensor((None, [np.linalg.qr(rng.normal(size=(size, rank)))[0] for size in shape]))
            for _ in range(classes)
        ]
    ) * (strength / rank**0.5)
    means = np.stack([-means[0], means[0]]) if classes == 2 else means
    y = np.arange(n) % classes
    return means[y] + rng.normal(size=(n, *shape)), y, means


X, Y, _ = planted(90)


def objective(machine, X, y):
    hinge = np.maximum(1 - np.where(y[:, None] == machine.classes_, 1, -1) * machine.decision_function(X), 0)
    return np.square(machine.coef_).sum() / 2 + machine.C_ * hinge.sum()


@pytest.mark.slow
@parametrize_with_checks([STM(), STM("cp", solver="gradient", max_iter=1, tol=1, learning_rate=0.1)])
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_scikit_learn_checks(estimator, check):
    if estimator.solver == "gradient" and "sample_weight_equivalence" in check.func.__name__:
        pytest.skip("random batches differ when rows are repeated")
    check(estimator)


@pytest.mark.parametrize("C", [0.01, 100])
@pytest.mark.parametrize("shape", [(2, 2, 4), (4, 5, 6)])
def test_full_rank_tucker_equals_linear_svm(shape, C):
    X, y, _ = planted(90, shape, strength=4)
    peer = OneVsRestClassifier(SVC(kernel="linear", C=C, tol=1e-6)).fit(X.reshape(90, -1), y)
    ours = STM(rank=shape, C=C).fit(X, y)
    np.testing.assert_allclose(
        ours.decision_function(X), peer.decision_function(X.reshape(90, -1)), atol=1e-3
    )


def test_the_papers_best_rank_constrains_nothing():
    X, y, _ = planted(90, (2, 2, 5))
    with pytest.warns(UserWarning, match=r"Using \[2, 2, 4\]"):
        ours = STM(rank=(2, 3, 5), C=0.5).fit(X, y)
    peer = OneVsRestClassifier(SVC(kernel="linear", C=0.5, tol=1e-6)).fit(X.reshape(90, -1), y)
    np.testing.assert_allclose(
        ours.decision_function(X), peer.decision_function(X.reshape(90, -1)), atol=1e-3
    )


def test_class_and_sample_weights_match_svc():
    X, y, _ = planted(60, (3, 3), classes=2, strength=1)
    weight, settings = np.arange(60) % 5 / 2, {"C": 0.3, "class_weight": {0: 3.0, 1: 1.0}}
    peer = SVC(kernel="linear", tol=1e-6, **settings).fit(X.reshape(60, -1), y, weight)
    ours = STM(rank=3, **settings).fit(X, y, weight)
    np.testing.assert_allclose(
        ours.decision_function(X), peer.decision_function(X.reshape(60, -1)), atol=1e-3
    )


@pytest.mark.parametrize("form", FORMS)
def test_factors_rebuild_the_weight_and_the_objective_is_the_true_one(form):
    machine = STM(form, 2, C=0.1).fit(3 * X + 50, Y)
    for k, weight in enumerate(machine.coef_):
        factors = [factor[k] for factor in machine.factors_]
        if form == "tucker":
            expected = tl.tucker_to_tensor((machine.core_[k], factors))
        else:
            expected = tl.tt_to_tensor(factors) if form == "tt" else tl.cp_to_tensor((None, factors))
        np.testing.assert_allclose(weight, expected, atol=1e-12)
    assert machine.objective_.sum() == pytest.approx(objective(machine, 3 * X + 50, Y))
    assert np.diff(machine.objective_curve_).max() <= 0


@pytest.mark.slow
@pytest.mark.parametrize(("form", "solver"), [("tucker", "exact"), ("cp", "exact"), ("tt", "gradient")])
def test_a_planted_weight_is_recovered_from_few_events(form, solver):
    X, y, means = planted(1100, (10, 10, 10), classes=2, rank=2, strength=2.5)
    flat = X.reshape(len(X), -1)
    ours = STM(form, 2, C=0.003, solver=solver, random_state=0).fit(X[:100], y[:100])
    peer = SVC(kernel="linear", C=0.003).fit(flat[:100], y[:100])

    def cosine(weight):
        return weight.ravel() @ means[1].ravel() / np.linalg.norm(weight) / 2.5

    assert cosine(ours.coef_) > 0.85 > 0.7 > cosine(peer.coef_)
    assert ours.score(X[100:], y[100:]) > peer.score(flat[100:], y[100:]) + 0.02


def test_digits_are_within_two_points_of_the_svm_with_fewer_weights():
    images, y = load_digits().images / 16, load_digits().target
    ours = STM("cp", 3, tol=1e-2).fit(images[:900], y[:900])
    peer = OneVsRestClassifier(SVC(kernel="linear")).fit(images[:900].reshape(-1, 64), y[:900])
    assert ours.n_weights_ == 48
    assert ours.score(images[900:], y[900:]) > peer.score(images[900:].reshape(-1, 64), y[900:]) - 0.02


@pytest.mark.slow
def test_either_solver_starts_from_the_other():
    gradient = STM("tucker", 2, C=0.05, solver="gradient", random_state=0).fit(X, Y)
    exact = STM("tucker", 2, C=0.05).fit(X, Y, init=gradient)
    assert exact.objective_curve_[0] <= gradient.objective_.sum() * (1 + 1e-9)
    assert exact.objective_.sum() > 0.95 * gradient.objective_.sum()
    again = STM("tucker", 2, C=0.05, solver="gradient", tol=0.5).fit(X, Y, init=exact)
    assert again.objective_curve_[0] == pytest.approx(exact.objective_.sum())
    assert objective(again, X, Y) <= exact.objective_.sum() * (1 + 1e-9)


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize("form", FORMS)
def test_a_machine_becomes_a_head_and_back(form, classes):
    y = Y % classes
    machine = STM(form, 2, C=0.05, tol=0.1).fit(X + 2, y)
    layer, scores = machine.to_layer(), machine.decision_function(X)
    expected = np.column_stack([-scores, scores]) if classes == 2 else scores
    np.testing.assert_allclose(layer(torch.tensor(X).float()).detach(), expected, atol=1e-4)
    wider = STM("tt", (4, 6), C=0.05).fit(X + 2, y, init=layer)
    assert wider.objective_curve_[0] == pytest.approx(machine.objective_.sum(), rel=1e-4)


def test_restarts_keep_each_classs_best():
    noise = np.random.default_rng(0).normal(size=X.shape)
    once, best = (STM("rank1", n_init=n, tol=0.01, random_state=0).fit(noise, Y) for n in (1, 4))
    assert (best.objective_ <= once.objective_).all() and best.objective_.sum() < once.objective_.sum()
    assert objective(best, noise, Y) == pytest.approx(best.objective_.sum())


@pytest.mark.slow
def test_a_seed_repeats_the_fit_and_leaves_torch_alone():
    before = torch.get_rng_state()
    machine = STM("cp", 2, solver="gradient", n_init=2, tol=0.9, batch_size=32, random_state=3)
    np.testing.assert_array_equal(machine.fit(X, Y).coef_, machine.fit(X, Y).coef_)
    assert torch.equal(before, torch.get_rng_state())


@pytest.mark.parametrize("solver", ["exact", "gradient"])
def test_an_unfinished_fit_warns(solver):
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        STM("cp", 2, C=100, solver=solver, max_iter=1, tol=1e-6).fit(X, Y)


@pytest.mark.slow
@pytest.mark.parametrize(("rank", "chosen"), [(1, {1}), (5, {5, 8})])
def test_auto_finds_the_planted_rank_and_calibrates(rank, chosen):
    X, y, _ = planted(1300, (10, 10), classes=2, rank=rank, strength=1.5)
    machine = STM("cp", "auto", "auto", probability=True, random_state=0).fit(X[:300], y[:300])
    assert machine.rank_[0] in chosen
    losses = {(result["rank"], result["C"]): result["log_loss"] for result in machine.cv_results_}
    assert losses[machine.rank_, machine.C_] < 1.03 * min(losses.values())
    p = machine.predict_proba(X[300:])
    assert p.max(1).mean() == pytest.approx(machine.score(X[300:], y[300:]), abs=0.05)
    assert log_loss(y[300:], p) < 0.35


def test_inner_folds_keep_groups_together():
    groups = np.arange(90) // 9
    folds = grouped_folds(Y, groups, 3, 0)
    assert len(folds) == 3 and not any(set(groups[a]) & set(groups[b]) for a, b in folds)
    with pytest.warns(UserWarning, match="Too few events or groups"):
        STM(C="auto", tol=0.1).fit(X, Y, groups=np.zeros(90))


def test_a_class_of_one_event_survives_inner_folds():
    machine = STM("rank1", probability=True, tol=0.1).fit(X, np.r_[7, Y[1:]])
    np.testing.assert_allclose(machine.predict_proba(X).sum(1), 1)


def test_flat_rows_work_in_a_pipeline_and_a_grid_search():
    pipeline = make_pipeline(StandardScaler(), STM("cp", C=0.02, shape=(4, 5, 6), tol=0.05))
    names = np.array(["LP", "VT", "tremor"])[Y]
    grid = GridSearchCV(pipeline, {"supporttensormachine__rank": [1, 2]}, cv=2).fit(X.reshape(90, -1), names)
    assert grid.best_score_ > 0.6 and grid.best_estimator_[-1].coef_.shape == (3, 4, 5, 6)


def test_ground_velocity_gives_the_same_machine_as_unit_values():
    unit = STM("rank1", C=0.05).fit(X, Y)
    tiny = STM("rank1", C=0.05e14).fit(torch.tensor(1e-7 * X).float(), Y)
    np.testing.assert_allclose(tiny.decision_function(1e-7 * X), unit.decision_function(X), atol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["exact", "gradient"])
@pytest.mark.parametrize("form", ["tucker", "cp", "tt"])
def test_constant_features_and_fewer_events_than_weights_work(form, solver):
    machine = STM(form, 2, solver=solver, tol=0.5)
    few = X[:3].copy()
    few[:, 0] = 7
    assert machine.fit(few, Y[:3]).score(few, Y[:3]) == 1
    assert (
        machine.fit(np.full((7, 3, 4), 0.1), [0, 1, 1, 1, 1, 1, 2]).predict(np.ones((2, 3, 4))) == 1
    ).all()


@pytest.mark.slow
def test_the_gradient_solver_streams_a_mapped_file(tmp_path):
    X, y, _ = planted(400, (32, 64), strength=6)
    mapped = np.lib.format.open_memmap(tmp_path / "x.npy", "w+", np.float32, (16000, 32, 64))
    mapped.reshape(40, *X.shape)[:] = X
    machine = STM("tt", 1, solver="gradient", tol=0.9, max_iter=1, batch_size=500)
    with pytest.warns(ConvergenceWarning):
        machine.fit(X, y)  # so that the memory of imports is not counted
        tracemalloc.start()
        machine.fit(np.load(tmp_path / "x.npy", mmap_mode="r"), np.tile(y, 40))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < mapped.nbytes / 4 and machine.score(X, y) > 0.95


def test_bad_input_is_named():
    machine = STM(rank=2, tol=0.5).fit(X, Y)
    with pytest.raises(ValueError, match=r"shape \(5, 4, 6\).*\(4, 5, 6\)"):
        machine.predict(X.swapaxes(1, 2))
    for settings, arguments, message in [
        ({}, (np.where(X > 3, np.nan, X), Y), "NaN"),
        ({}, (X, 0 * Y), "1 class"),
        ({"shape": (7, 7)}, (X, Y), "49 values, but X has 120"),
        ({"rank": (2, 2)}, (X, Y), "one per mode"),
        ({"C": -1}, (X, Y), "C must be a number above 0"),
        ({"class_weight": {0: 0}}, (X, Y), "positive"),
        ({"device": "abacus"}, (X, Y), "abacus"),
        ({}, (X, Y, None, None, make_layer("cp", (4, 5, 6), 2, 1)), "3 outputs"),
    ]:
        with pytest.raises(ValueError, match=message):
            STM(**settings).fit(*arguments)


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_a_restored_machine_gives_the_same_scores(form):
    machine = STM(form, 2, probability=True, tol=0.5, n_folds=2).fit(X, np.array(["a", "b", "c"])[Y])
    state = machine.export_state()
    restored = STM(**machine.get_params()).restore_state(state)
    np.testing.assert_array_equal(restored.predict_proba(X), machine.predict_proba(X))
    np.testing.assert_array_equal(restored.predict(X), machine.predict(X))
    for key, value, message in [
        ("shape", [4, 5, 7], r"should have shape .*7"),
        ("rank", [9] * 4, "rank of a 4 × 5 × 6 tensor"),
        ("parts", None, "is missing"),
        ("gain", "x", '"gain" should be'),
        ("classes", [1], r"should have shape \(1, "),
    ]:
        with pytest.raises(ValueError, match=message):
            STM(**machine.get_params()).restore_state({**state, key: value})


@pytest.mark.gpu
@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("solver", ["exact", "gradient"])
def test_a_gpu_reaches_the_cpus_objective(solver):
    cpu, gpu = (
        STM(rank=2, C=0.05, solver=solver, device=d, random_state=0).fit(X, Y) for d in ("cpu", "cuda")
    )
    np.testing.assert_allclose(gpu.objective_, cpu.objective_, rtol=0.03)


def test_auto_gives_each_mode_its_own_rank():
    rng, y = np.random.default_rng(0), np.arange(300) % 2
    mean = np.multiply.outer(np.ones(12) / 12**0.5, np.eye(5)) * 1.3 / 5**0.5  # of rank (1, 5, 5)
    X = np.multiply.outer(2 * y - 1, mean) + rng.normal(size=(300, *mean.shape))
    rank = STM("tucker", "auto", 0.01, random_state=0).fit(X, y).rank_
    assert rank[0] == 1 and min(rank[1:]) >= 3


def test_no_class_ends_above_what_alternation_alone_reaches(monkeypatch):
    X, y, _ = planted(150, (3, 4, 12), classes=5, rank=2, strength=1.0)
    ours = STM("tucker", (2, 3, 4), 100).fit(X, y).objective_
    monkeypatch.setattr("tremora.learn.tensor.stm.smooth_start", lambda *arguments: None)
    plain = STM("tucker", (2, 3, 4), 100).fit(X, y).objective_
    assert (ours <= plain * (1 + 1e-9)).all() and (ours < 0.99 * plain).any()


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_start_that_smoothing_spoils_is_not_kept(monkeypatch):
    def spoil(problem, layer, tol):
        layer.load_parts([torch.ones_like(part) for part in layer.parts()])

    monkeypatch.setattr("tremora.learn.tensor.stm.smooth_start", lambda *arguments: None)
    plain = STM("rank1", C=0.1, max_iter=1, tol=1).fit(X, Y).objective_
    monkeypatch.setattr("tremora.learn.tensor.stm.smooth_start", spoil)
    assert (STM("rank1", C=0.1, max_iter=1, tol=1).fit(X, Y).objective_ <= plain * (1 + 1e-9)).all()
