"""Neighbours, diffusion maps and multi-view maps against dense SciPy and scikit-learn."""

import numpy as np
import pytest
import torch
from scipy import linalg
from scipy.spatial.distance import cdist, pdist
from sklearn.base import clone
from sklearn.metrics.pairwise import nan_euclidean_distances
from sklearn.neighbors import KNeighborsClassifier, NearestNeighbors, kneighbors_graph
from sklearn.utils.estimator_checks import parametrize_with_checks

from tremora.learn.manifold import multiview
from tremora.learn.manifold.affinity import Affinities
from tremora.learn.manifold.diffusion import DiffusionMap, averaged, with_ones
from tremora.learn.manifold.eigen import chebyshev_filter, rayleigh_ritz
from tremora.learn.manifold.multiview import MultiViewMap, View, cross_view_product
from tremora.learn.manifold.neighbors import KNN, anomaly_scores, nearest, squared_distances

METHODS = ["multiview", "sum", "product", "kcca"]


def cloud(n, seed=0):
    return np.random.default_rng(seed).uniform(size=(n, 5)) * [5, 3.1, 1.3, 0.3, 0.1]


def noisy_views(n, seed=0, noise=0.5):
    """Three views of one hidden variable, each with a nuisance variable and noise of its own."""
    rng = np.random.default_rng(seed)
    hidden = rng.uniform(-1, 1, n)
    views = np.stack(
        [np.c_[np.sin(hidden + a), np.cos(hidden + a), rng.uniform(-1, 1, n)] for a in range(3)], 1
    )
    return views + noise * rng.normal(size=views.shape), hidden


def gaussian(X, neighbors=None):
    squares = cdist(X, X, "sqeuclidean")
    kernel = np.exp(-squares / (2 * 2 * np.sort(squares)[:, 1].max()))
    if neighbors:
        graph = kneighbors_graph(X, neighbors + 1, include_self=True).toarray()
        kernel *= np.maximum(graph, graph.T)
    return kernel


def walk(kernel, k, steps=1):
    degree = kernel.sum(1)
    values, vectors = linalg.eigh(kernel, np.diag(degree))
    values, vectors = values[::-1][1 : k + 1], vectors[:, ::-1][:, 1 : k + 1]
    return values, values**steps * vectors * np.sqrt(degree.sum())


def off_diagonal(kernels):
    return np.block([[a @ b * (a is not b) for b in kernels] for a in kernels])


def assert_equal_but_for_signs(ours, expected, atol=1e-6):
    np.testing.assert_allclose(ours * np.sign((ours * expected).sum(0)), expected, atol=atol)


@pytest.mark.filterwarnings("ignore")
@parametrize_with_checks([DiffusionMap(2), DiffusionMap(2, n_neighbors=8), MultiViewMap(2), KNN()])
def test_scikit_learn_contract(estimator, check, request):
    if "sample_weight_equivalence" in check.func.__name__:
        reason = "Repeated rows take several places among the nearest."
        request.applymarker(pytest.mark.xfail(reason=reason, raises=AssertionError, strict=True))
    check(estimator)


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-30, 0), (1, 1e6)])
def test_nearest_matches_scikit_learn(scale, offset):
    points, queries = cloud(1501) * scale + offset, cloud(300, 1) * scale + offset
    distance, index = NearestNeighbors(algorithm="kd_tree").fit(points).kneighbors(queries, 7)
    squares, found = nearest(torch.tensor(queries), torch.tensor(points), 7)
    np.testing.assert_array_equal(found, index)
    np.testing.assert_allclose(squares.sqrt(), distance, rtol=1e-9)


def test_missing_values_are_left_out_as_in_scikit_learn():
    X = cloud(60)
    X[::3, 1], X[::4, 3:] = np.nan, np.nan
    expected, x = nan_euclidean_distances(X, squared=True), torch.tensor(X)
    np.testing.assert_allclose(squared_distances(x, x, True), expected, atol=1e-12)
    np.testing.assert_allclose(nearest(x, x, 4, True)[0], np.sort(expected)[:, :4], atol=1e-12)


@pytest.mark.parametrize("weights", ["uniform", "distance"])
def test_reloaded_knn_matches_scikit_learn(weights):
    X, y, new = cloud(200), np.arange(200) % 3 * 2, np.r_[cloud(50, 1), cloud(2)]
    ours = KNN(7, weights, smoothing=0).restore_state(KNN().fit(X, y).export_state())
    expected = KNeighborsClassifier(7, weights=weights).fit(X, y).predict_proba(new)
    np.testing.assert_allclose(ours.predict_proba(new), expected, atol=1e-12)


def test_a_neighbour_votes_with_its_weight_and_keeps_it_when_stored():
    X, y = np.array([[0.0], [0.1], [1.0], [2.0], [9.0]]), [0, 1, 1, 0, 1]
    fitted = KNN(3, smoothing=0).fit(X, y, [6, 0, 1, 3, 5])
    for knn in fitted, KNN(3, smoothing=0).restore_state(fitted.export_state()):
        np.testing.assert_allclose(knn.predict_proba([[0.2]]), [[0.9, 0.1]])


def test_anomalies_stand_out_in_diffusion_coordinates():
    X = np.random.default_rng(0).uniform(size=(98, 3))
    X[:3] += [[2, 0, 0], [2.1, 0, 0], [2, 0.1, 0]]
    coordinates = DiffusionMap(3).fit_transform(X)
    distance = np.sort(cdist(coordinates, coordinates, "sqeuclidean"))[:, 1:5].mean(1)
    scores = anomaly_scores(coordinates)
    np.testing.assert_allclose(scores, distance / np.median(distance))
    assert set(np.argsort(scores)[-3:]) == {0, 1, 2}
    assert scores[:3].min() > 4


@pytest.mark.parametrize(("n", "neighbors", "steps"), [(120, None, 1), (600, None, 3), (600, 10, 0.5)])
def test_diffusion_coordinates_match_scipy(n, neighbors, steps):
    X = cloud(n)
    fitted = DiffusionMap(5, neighbors, steps=steps)
    values, expected = walk(gaussian(X, neighbors), 5, steps)
    assert_equal_but_for_signs(fitted.fit_transform(X), expected)
    np.testing.assert_allclose(fitted.eigenvalues_, values, atol=1e-10)


def test_distances_in_the_full_map_are_diffusion_distances():
    X = cloud(40)
    kernel = gaussian(X)
    degree = kernel.sum(1)
    expected = pdist(kernel / degree[:, None] / np.sqrt(degree / degree.sum()))
    np.testing.assert_allclose(pdist(DiffusionMap(39).fit_transform(X)), expected, atol=1e-10)


def test_a_graph_in_pieces_gives_each_piece_its_own_place():
    piece = np.arange(600) % 4
    fitted = DiffusionMap(3, n_neighbors=10)
    coordinates = fitted.fit_transform(cloud(600) + 100 * piece[:, None])
    np.testing.assert_allclose(fitted.eigenvalues_, 1)
    np.testing.assert_allclose(coordinates, coordinates[piece], atol=1e-5)
    assert pdist(coordinates[:4]).min() > 1


@pytest.mark.parametrize("neighbors", [None, 8])
@pytest.mark.parametrize("copies", [2, 500])
def test_copies_of_rows_give_finite_coordinates(neighbors, copies):
    X = np.repeat(cloud(500 // copies), copies, axis=0)
    assert np.isfinite(DiffusionMap(3, neighbors).fit_transform(X)).all()


@pytest.mark.parametrize("neighbors", [None, 8])
def test_a_far_row_lands_beside_its_nearest_training_row(neighbors):
    X = cloud(100)
    fitted = DiffusionMap(2, neighbors)
    coordinates = fitted.fit_transform(X)
    placed = fitted.transform([[1e4, 0, 0, 0, 0]])
    np.testing.assert_allclose(placed[0], coordinates[X[:, 0].argmax()] / fitted.eigenvalues_, atol=1e-6)


@pytest.mark.parametrize("neighbors", [None, 12])
def test_multiview_coordinates_match_scipy(neighbors):
    X, _ = noisy_views(150)
    _, expected = walk(off_diagonal([gaussian(X[:, v], neighbors) for v in range(3)]), 4)
    ours = MultiViewMap(4, n_neighbors=neighbors).fit_transform(X)
    assert_equal_but_for_signs(np.vstack(np.hsplit(ours, 3)), expected)


@pytest.mark.parametrize(("method", "combine"), [("sum", np.sum), ("product", np.prod)])
def test_kernel_sum_and_product_match_scipy(method, combine):
    X, _ = noisy_views(100)
    _, expected = walk(combine([gaussian(X[:, v]) for v in range(3)], axis=0), 4)
    assert_equal_but_for_signs(MultiViewMap(4, method, n_views=3).fit_transform(X.reshape(100, 9)), expected)


def test_kcca_solves_the_generalised_eigenproblem():
    X = noisy_views(80)[0][:, :2]
    kernels = [gaussian(X[:, v]) for v in range(2)]
    right = linalg.block_diag(*(np.linalg.matrix_power(k + 0.8 * np.eye(80), 2) for k in kernels))
    values, vectors = linalg.eigh(off_diagonal(kernels), right)
    fitted = MultiViewMap(3, "kcca")
    expected = linalg.block_diag(*kernels) @ vectors[:, -2:-5:-1] * np.sqrt(160)
    assert_equal_but_for_signs(np.vstack(np.hsplit(fitted.fit_transform(X), 2)), expected)
    np.testing.assert_allclose(fitted.eigenvalues_, values[-2:-5:-1])


@pytest.mark.parametrize("neighbors", [None, 10])
@pytest.mark.parametrize("missing", [False, True])
@pytest.mark.parametrize("method", [None, *METHODS])
def test_training_rows_placed_anew_land_on_their_own_coordinates(method, missing, neighbors):
    X = noisy_views(90)[0].astype(np.float32)
    if missing:
        X[::3, 1:], X[1::7, 0] = np.nan, np.nan
    estimator = MultiViewMap(3, method, n_neighbors=neighbors) if method else DiffusionMap(3, neighbors)
    X = X if method else X.reshape(90, -1)
    coordinates = estimator.fit_transform(X)
    reloaded = clone(estimator).restore_state(estimator.export_state())
    assert coordinates.shape[1] == len(reloaded.get_feature_names_out())
    np.testing.assert_allclose(reloaded.transform(X), coordinates, atol=1e-9)
    np.testing.assert_allclose(reloaded.transform(X[3:4]), coordinates[3:4], atol=1e-9)


@pytest.mark.parametrize("neighbors", [None, 15])
@pytest.mark.parametrize("seed", range(3))
def test_the_multiview_map_recovers_the_hidden_variable_better_than_any_view(seed, neighbors):
    X, hidden = noisy_views(500, seed)

    def error(estimator, X):
        """The share of the hidden variable's variance that the coordinates miss, on new rows."""
        train, new = estimator.fit_transform(X[:300]), estimator.transform(X[300:])
        weights = np.linalg.lstsq(np.c_[train, np.ones(300)], hidden[:300])[0]
        return np.mean((np.c_[new, np.ones(200)] @ weights - hidden[300:]) ** 2) / hidden.var()

    best_single = min(error(DiffusionMap(3, neighbors), X[:, v]) for v in range(3))
    assert error(MultiViewMap(1, n_neighbors=neighbors), X) < 0.75 * best_single


@pytest.mark.parametrize("method", METHODS)
def test_a_row_without_a_view_is_placed_by_its_other_views(method, monkeypatch):
    monkeypatch.setattr(multiview, "_KCCA_ROWS", 150)
    X, hidden = noisy_views(300, noise=0.1)
    X[..., 2] *= 0.3
    X[::4, 1:] = np.nan
    fitted = MultiViewMap(1, method).fit(X[:200])
    X[200:, 0] = np.where(np.isnan(X[200:, 1]), X[200:, 0], np.nan)
    assert abs(np.corrcoef(fitted.transform(X[200:]).mean(1), hidden[200:])[0, 1]) > 0.9


@pytest.mark.parametrize("method", METHODS)
def test_one_view_alone_gives_the_diffusion_map(method):
    X, _ = noisy_views(60)
    X[:, 1:] = np.nan
    expected = DiffusionMap(3).fit_transform(X[:, 0])
    np.testing.assert_allclose(MultiViewMap(3, method).fit_transform(X), expected, atol=1e-9)


@pytest.mark.parametrize("estimator", [DiffusionMap(2), MultiViewMap(2, n_views=3), KNN()], ids=repr)
def test_a_damaged_state_is_refused(estimator):
    state = clone(estimator).fit(noisy_views(30)[0].reshape(30, 9), np.arange(30) % 2).export_state()
    for key in state:
        for damage in None, "text", np.zeros((1, 1, 1)), [{}]:
            with pytest.raises(ValueError, match=r'"\w+"'):
                clone(estimator).restore_state({**state, key: damage})


@pytest.mark.parametrize(
    "settings", [{"n_components": 0}, {"n_neighbors": -1}, {"sigma": 0.0}, {"method": "mean"}, {"ridge": 0}]
)
def test_a_wrong_setting_is_named(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        MultiViewMap(**settings).fit(cloud(20))


def test_each_step_follows_the_device(fake_mode):
    x = torch.empty(3000, 6, device="meta")
    squares, index = nearest(x, x, 5)
    kernel = Affinities(-squared_distances(x.double(), x.double(), True), (3000, 3000))
    rows = torch.arange(3000, device="meta")
    views = [View(kernel.matrix(kernel.peaks()), rows)] * 2

    def operator(v):
        return cross_view_product(views, v, rows < 0)

    block = chebyshev_filter(operator, squares.new_empty(6000, 4), 0.5, 3)
    coordinates = averaged(operator(with_ones(rayleigh_ritz(operator, block, 2)[1])))
    assert (index.device.type, coordinates.device.type, coordinates.shape) == ("meta", "meta", (6000, 2))


@pytest.mark.gpu
@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("neighbors", [None, 10])
@pytest.mark.parametrize("method", METHODS)
def test_a_gpu_gives_the_same_map(method, neighbors):
    X, _ = noisy_views(500)
    cpu, gpu = (MultiViewMap(3, method, n_neighbors=neighbors, device=d).fit(X) for d in ("cpu", "cuda"))
    np.testing.assert_allclose(gpu.transform(X), cpu.transform(X), atol=1e-5)
