import numpy as np
import pytest

from tremora.errors import TremoraError
from tremora.learn.tensor.mpca import MPCA
from tremora.learn.tensor.stm import SupportTensorMachine
from tremora.nn.heads import make_layer
from tremora.pages.factors import mode_profiles, plot_factors
from tremora.pages.render import figure_svg

MODES = {"station": ["UBN", "$x^$"], "component": list("ZNE"), "attribute": list("abcde")}


@pytest.mark.parametrize("reduced", [False, True])
def test_profiles_point_at_the_value_that_decides(reduced):
    X, y = np.random.default_rng(0).normal(size=(200, 2, 3, 5)), np.arange(200) % 2
    X[:, 1, 0, 3] -= 4 * y
    mpca = MPCA((2, 2, 3)).fit(X) if reduced else None
    machine = SupportTensorMachine("rank1", C=0.05).fit(mpca.transform(X) if reduced else X, y)
    profiles = mode_profiles(machine, mpca)
    for (share, _), index in zip(profiles, (1, 0, 3), strict=True):
        assert share[:, index].min() > 0.9
        np.testing.assert_allclose(share.sum(1), 1)
    assert profiles[0].factor[:, 1].min() > 0.9
    np.testing.assert_allclose(profiles[2].factor[:, 3], [1, -1], atol=0.05)


def test_the_figure_names_every_mode_and_class_as_plain_text():
    svg = figure_svg(plot_factors(make_layer("tt", (2, 3, 5), 2, 2), MODES, ["LP", "$VT^$"]))
    assert all(f">{text}<" in svg for text in [*MODES, "UBN", "$x^$", "$VT^$"])


def test_labels_of_another_shape_are_refused():
    with pytest.raises(TremoraError, match=r"\(2, 3, 4\).*\(2, 3, 5\)"):
        plot_factors(make_layer("linear", (2, 3, 4), 2), MODES)
