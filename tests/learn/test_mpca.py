import numpy as np
import pytest
import tensorly as tl
from sklearn.decomposition import PCA
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks
from tensorly.decomposition import partial_tucker

from tremora.learn.tensor.mpca import MPCA
from tremora.learn.tensor.stm import SupportTensorMachine

RNG = np.random.default_rng(0)
MIXING = [RNG.normal(size=(n, n)) * 0.6 ** np.arange(n) for n in (3, 4, 6)]
X = 5 + tl.tenalg.multi_mode_dot(RNG.normal(size=(50, 3, 4, 6)), MIXING, modes=[1, 2, 3])


@parametrize_with_checks([MPCA(), MPCA(0.9, n_sweeps=1)])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("sweeps", [0, 20])
def test_reconstruction_matches_tensorly(sweeps):
    centred = X - X.mean(0)
    (core, factors), _ = partial_tucker(centred, [2, 2, 3], [1, 2, 3], n_iter_max=sweeps, tol=0)
    expected = tl.tenalg.multi_mode_dot(core, factors, modes=[1, 2, 3])
    mpca = MPCA((2, 2, 3), n_sweeps=sweeps).fit(X)
    np.testing.assert_allclose(mpca.inverse_transform(mpca.transform(X)) - X.mean(0), expected, atol=1e-7)
    assert mpca.explained_variance_ratio_ == pytest.approx(np.square(core).sum() / np.square(centred).sum())


@pytest.mark.parametrize("n_components", [3, 0.9])
def test_vectors_give_plain_pca(n_components):
    flat = X.reshape(50, -1)
    ours, expected = MPCA(n_components).fit_transform(flat), PCA(n_components).fit_transform(flat)
    np.testing.assert_allclose(ours, expected, atol=1e-8)


@pytest.mark.parametrize("n_components", [None, 1.0])
def test_full_projection_loses_nothing_and_decorrelates_each_mode(n_components):
    mpca = MPCA(n_components)
    projected = mpca.fit_transform(X)
    np.testing.assert_allclose(mpca.inverse_transform(projected), X)
    for mode in (1, 2, 3):
        scatter = tl.unfold(projected, mode) @ tl.unfold(projected, mode).T
        np.testing.assert_allclose(
            scatter / scatter.trace(), np.diag(mpca.mode_variance_ratio_[mode - 1]), atol=1e-12
        )


def test_a_share_keeps_the_fewest_directions_that_reach_it():
    for mode, size in enumerate(MPCA(0.9).fit(X).n_components_, 1):
        energy = np.linalg.svd(tl.unfold(X - X.mean(0), mode), compute_uv=False) ** 2
        assert energy[: size - 1].sum() < 0.9 * energy.sum() <= energy[:size].sum()


def test_flat_rows_with_a_shape_give_the_same_values_flat():
    flat = MPCA(2, shape=(3, 4, 6)).fit_transform(X.reshape(50, -1))
    np.testing.assert_array_equal(flat, MPCA(2).fit_transform(X).reshape(50, 8))


def test_tensors_pass_through_a_pipeline():
    y = X[:, 0, 0, 0] > 5
    pipeline = make_pipeline(MPCA((3, 3, 4)), SupportTensorMachine("cp", 2, tol=0.1)).fit(X, y)
    assert pipeline[-1].shape_ == (3, 3, 4) and pipeline.score(X, y) > 0.9


def test_constant_data_project_to_zero():
    assert not MPCA(0.9).fit_transform(np.ones((4, 2, 3))).any()


def test_bad_input_is_named():
    with pytest.warns(UserWarning, match=r"Using \(3, 4, 5\)"):
        mpca = MPCA(5).fit(X)
    with pytest.raises(ValueError, match="expecting shape"):
        mpca.transform(X.swapaxes(1, 2))
    with pytest.raises(ValueError, match="Expected projections"):
        mpca.inverse_transform(X)
    with pytest.raises(ValueError, match="each mode"):
        MPCA((2, 2)).fit(X)


def test_a_restored_projection_is_the_same():
    mpca = MPCA(0.9).fit(X)
    state = mpca.export_state()
    np.testing.assert_array_equal(MPCA(0.9).restore_state(state).transform(X), mpca.transform(X))
    with pytest.raises(ValueError, match="mean"):
        MPCA().restore_state({**state, "shape": [3, 4, 7]})
