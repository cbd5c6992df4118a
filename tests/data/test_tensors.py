import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader

from tremora.data.tensors import FeatureTensorDataset
from tremora.errors import TremoraError
from tremora.signal.preprocess import Preprocess
from tremora.waveforms import Waveforms


def events(n, seed=0, rate=50.0):
    x = np.random.default_rng(seed).normal(size=(n, 2, 3, 400))
    x[0, 1, 0] = np.nan
    return [Waveforms.from_array(event[None], rate) for event in x]


def test_a_loader_serves_each_events_tensor_with_its_label():
    dataset = FeatureTensorDataset(events(7), np.arange(7), preprocess=Preprocess(), batch_size=3)
    x, y = next(iter(DataLoader(dataset, batch_size=7)))
    assert x.shape == (7, 2, 3, 56) and y.tolist() == list(range(7))
    alone = dataset.features.describe(dataset.preprocess(events(7)[4])).values[0]
    torch.testing.assert_close(x[4], alone)


def test_a_missing_trace_gets_the_training_mean():
    train = FeatureTensorDataset(events(5))
    test = FeatureTensorDataset(events(2, seed=1), like=train)
    assert test.missing.sum() == 56
    for dataset in (train, test):
        torch.testing.assert_close(dataset[0][1, 0], train.tensors[1:, 1, 0].mean(0))


def test_mistakes_are_named():
    with pytest.raises(TremoraError, match="2 class numbers"):
        FeatureTensorDataset(events(2), [0.5, 1.5])
    with pytest.raises(TremoraError, match="100 Hz, not 50 Hz"):
        FeatureTensorDataset(events(2, rate=100.0), like=FeatureTensorDataset(events(2)))
    with pytest.raises(TremoraError, match="at least one"):
        FeatureTensorDataset([])
