import numpy as np
import pytest
import torch

from tremora import TremoraError, Waveforms
from tremora.features.base import Rows


def test_gaps_and_flat_traces_are_not_real():
    x = np.ma.array([[1.0, 2, np.nan, 4], [7, 7, 7, 7], [1, 2, 3, 4]], mask=[[0] * 4, [0] * 4, [1, 0, 0, 0]])
    w = Waveforms.from_array(x, 10)
    assert w.real[:, 0, 0].int().tolist() == [[1, 1, 0, 1], [0, 0, 0, 0], [0, 1, 1, 1]]
    assert not w.samples[~w.real].any()


def test_a_batch_is_padded_to_its_own_largest_event_and_gives_each_back():
    rng = np.random.default_rng(0)
    events = [Waveforms.from_array(rng.random(shape), 10) for shape in [(1, 2, 3, 50), (1, 4, 1, 20)]]
    batch = Waveforms.concat(events)
    assert batch.samples.shape == (2, 4, 3, 50)
    assert batch.traces()[2].tolist() == [0] * 6 + [1] * 4
    assert all(torch.equal(batch[i].samples, event.samples) for i, event in enumerate(events))


def test_an_array_of_the_wrong_shape_is_refused():
    with pytest.raises(TremoraError, match="shape"):
        Waveforms.from_array(np.zeros((1, 1, 1, 1, 5)), 10)


def test_pooling_is_a_weighted_mean_that_leaves_missing_values_out():
    values = torch.tensor([[1.0, torch.nan], [4.0, 2.0], [9.0, 9.0]])
    pooled = Rows(values, torch.tensor([0, 0, 2]), 3, torch.tensor([2.0, 1.0, 5.0])).pooled()
    np.testing.assert_allclose(pooled, [[2, 2], [np.nan, np.nan], [9, 9]])
