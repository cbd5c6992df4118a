"""Events' features as points between which distances mean something."""

from typing import Literal

import numpy as np
from sklearn.decomposition import PCA

from tremora.learn.scaling import Scaler

_FITTED_ON = 5000
_CLIP = 8.0


def principal_points(
    features: np.ndarray, scale: Literal["standard", "global", "none"] = "standard", most: int = 256
) -> np.ndarray:
    """Scale features (event, ...) and return their leading principal components, float32 (event, ≤ most).

    Missing values take the mean. Standardised values are clipped, so that one wild descriptor of one event
    cannot become an axis of the whole catalogue.
    """
    features = features.reshape(len(features), -1)
    sample = features[:: -(-len(features) // _FITTED_ON)]
    scaler = Scaler(scale).fit(sample)

    def scaled(rows: np.ndarray) -> np.ndarray:
        rows = scaler.transform(rows)
        return rows.clip(-_CLIP, _CLIP) if scale == "standard" else rows

    with np.errstate(invalid="ignore", divide="ignore"):  # identical events have no variance to share out
        pca = PCA(min(most, *sample.shape), random_state=0).fit(scaled(sample))
    blocks = (features[start : start + _FITTED_ON] for start in range(0, len(features), _FITTED_ON))
    return np.concatenate([pca.transform(scaled(block)) for block in blocks]).astype(np.float32)
