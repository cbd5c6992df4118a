"""The discrete wavelet transform of a batch of traces."""

import numpy as np
import pywt

from tremora.errors import TremoraError, suggest


def wavelet_bands(x: np.ndarray, wavelet: str = "sym10", levels: int = 6) -> dict[str, np.ndarray]:
    """Return the coefficients (trace, coefficient) of each band in `band_names`, with mirrored edges."""
    check_wavelet(wavelet)
    details = []
    for _ in range(levels):  # unlike `pywt.wavedec`, this does not warn once for every short trace
        x, detail = pywt.dwt(x, wavelet, mode="symmetric", axis=-1)
        details.append(detail)
    return dict(zip(band_names(levels), [x, *reversed(details)], strict=True))


def band_names(levels: int) -> list[str]:
    """Return the bands from the lowest frequency up: the approximation, then the details."""
    return [f"A{levels}", *(f"D{level}" for level in range(levels, 0, -1))]


def band_frequencies(band: str, n_fft: int, sampling_rate: float) -> np.ndarray:
    """Return the frequency in the trace, in Hz, of each bin of a band's real Fourier transform."""
    rate = sampling_rate / 2 ** int(band[1:])
    hz = np.fft.rfftfreq(n_fft, 1 / rate)
    return hz if band.startswith("A") else rate - hz  # halving the rate turns a detail's band upside down


def check_wavelet(wavelet: str) -> None:
    known = pywt.wavelist(kind="discrete")
    if wavelet not in known:
        raise TremoraError(f'"{wavelet}" is not a discrete wavelet. {suggest(wavelet, known)}')
