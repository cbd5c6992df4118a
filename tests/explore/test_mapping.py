import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.stats import pearsonr
from sklearn.linear_model import LinearRegression
from sklearn.metrics import adjusted_rand_score, r2_score
from sklearn.model_selection import LeaveOneOut, cross_val_predict

from tremora.errors import TremoraError
from tremora.explore import mapping
from tremora.explore.columns import _typed
from tremora.explore.mapping import correlations, make_map, tsne_layout
from tremora.explore.settings import MapSettings

QUICK = MapSettings(tsne=False)


def groups(sizes):
    rng, y = np.random.default_rng(0), np.repeat(np.arange(len(sizes)), sizes)
    return (4 * rng.normal(size=(len(sizes), 20))[y] + rng.normal(size=(len(y), 20))).astype(np.float32), y


@pytest.mark.parametrize("sizes", [(70, 30), (60, 50, 40, 30, 20)])
def test_groups_become_clusters_numbered_by_size(sizes):
    X, y = groups(sizes)
    np.testing.assert_array_equal(make_map(X, QUICK).cluster, y + 1)


@pytest.mark.parametrize("settings", [QUICK, MapSettings(neighbors=None, anomaly_space="map", tsne=False)])
def test_an_odd_event_has_the_highest_score(settings):
    X, _ = groups((50, 50))
    X[17] += 12 * (np.arange(20) % 2)
    found = make_map(X, settings, scale="none")
    assert found.anomaly.argmax() == 17
    assert found.anomaly[17] > 4
    np.testing.assert_array_equal(found.neighbors, cdist(X, X).argsort(1)[:, 1:5])


@pytest.mark.slow
def test_the_map_follows_a_curved_variable_that_pca_folds():
    angle = np.random.default_rng(0).uniform(0, 4 * np.pi, 300)
    X = np.c_[np.cos(angle), np.sin(angle), 0.12 * angle]
    found = make_map(X, QUICK, scale="none")
    angle[:20] = np.nan
    (result,) = correlations(found, {"angle": angle, "constant": np.ones(300), "empty": np.full(300, np.nan)})
    assert abs(result.map_r) > 0.95 > 0.7 > abs(result.pca_r)
    x, y = found.coordinates[20:], angle[20:]
    assert result.map_r == pytest.approx(pearsonr(x[:, result.map_axis - 1], y).statistic)
    assert result.map_r2 == pytest.approx(
        r2_score(y, cross_val_predict(LinearRegression(), x, y, cv=LeaveOneOut()).clip(y.min(), y.max()))
    )


@pytest.mark.parametrize("method", ["auto", "sum", "product", "kcca"])
def test_components_are_fused_even_if_some_are_missing(method):
    X, y = groups((40, 40, 40))
    views = X[:, :18].reshape(120, 3, 6).copy()
    views[::5, 2] = np.nan
    found = make_map(views, MapSettings(method, 2, clusters=3, tsne=False), has_views=True)
    assert adjusted_rand_score(y, found.cluster) > 0.95


def test_events_beyond_the_tsne_sample_join_their_own_group(monkeypatch):
    monkeypatch.setattr(mapping, "_TSNE_EVENTS", 60)
    X, y = groups((50, 50, 50))
    layout = tsne_layout(X, 0)
    np.testing.assert_array_equal(y[cdist(layout, layout).argsort(1)[:, 1]], y)


@pytest.mark.parametrize(
    "X", [np.ones((9, 5)), np.eye(4), np.arange(6.0)[:, None]], ids=["same", "few", "thin"]
)
def test_degenerate_features_give_a_finite_map(X):
    found = make_map(X.astype(np.float32), MapSettings())
    assert np.isfinite(np.c_[found.coordinates, found.layout, found.anomaly]).all()


def test_what_cannot_be_mapped_is_explained():
    with pytest.raises(TremoraError, match="at least 4"):
        make_map(np.eye(3), QUICK)
    with pytest.raises(TremoraError, match="recipe=diffusion_knn"):
        make_map(np.eye(9), MapSettings("kcca"))


@pytest.mark.parametrize(
    ("cells", "kind", "values"),
    [
        (["-1.5", "2,5", "NA", ""], "number", [-1.5, 2.5, np.nan, np.nan]),
        (["1970-01-02", "1970-01-01T01:00:00+01:00"], "time", [86400, 0]),
        (["00", "10"], "text", ["00", "10"]),
        (["2020-13-45"], "text", ["2020-13-45"]),
    ],
)
def test_columns_are_typed_by_their_cells(cells, kind, values):
    column = _typed("x", cells)
    np.testing.assert_equal((column.kind, column.values), (kind, values))
