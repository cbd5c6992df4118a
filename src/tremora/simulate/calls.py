"""A labelled call as a scan might meet it: a little faster or slower, off centre, and in other background."""

from dataclasses import replace

import torch
import torch.nn.functional as F
from torch import Tensor

from tremora.signal.filters import detrend
from tremora.signal.onset import SignalLevels
from tremora.simulate.degrade import noise_spectrum
from tremora.simulate.draws import Draws
from tremora.waveforms import Waveforms

_PACE = 1.12  # the most by which a call gets faster and higher, or slower and lower
_SHIFT = 1 / 8  # of the window: half of a scan's hop
_FADE = 0.02  # of the call's record, at either end
_FAINTEST_DB = 12.0  # how far the call's clearest parts stay above the noise
_LEAST_LOSS_DB = 1.0
_CLEAREST = 0.01  # the share of a spectrogram in which a call's level is measured
_OTHER_CHANNELS_DB = (-20.0, 0.0)


def mixed_call(call: Waveforms, background: Waveforms, draws: Draws) -> Waveforms:
    """Return a window of `background` with the clearest channel of `call` in it.

    The call stands out by anything from as much as it did down to `_FAINTEST_DB`, so one that is already
    faint gets little more noise. Its level is measured in its own band, which rumble elsewhere leaves alone.
    """
    samples, real, _ = call.traces()
    samples = detrend(samples, real)
    k = int(SignalLevels(samples, real, call.sampling_rate).level().argmax())
    # A tone that fills its box passes for noise at that frequency, but not for that of its neighbours.
    noise = noise_spectrum(samples[k], real[k])
    noise = noise.minimum(2 * F.pad(noise[None], (4, 4), "replicate")[0].unfold(0, 9, 1).median(1).values)
    noise = noise.clamp_min(1e-5 * samples[k].abs().max())
    x = _placed(samples[k], real[k], noise, background.samples.shape[-1], draws)

    others, held, _ = background.traces()
    ratio = F.avg_pool2d((_power(x, len(noise)) / noise[:, None].square())[None], (1, 5), 1, (0, 2))[0]
    clearest, cell = ratio.flatten().topk(max(round(_CLEAREST * ratio.numel()), 1))
    band = cell // ratio.shape[1]
    loss_db = draws.uniform((0, 1)) * (10 * clearest.log10().mean() - _FAINTEST_DB).clamp_min(_LEAST_LOSS_DB)
    over_own = (_power(others, len(noise)).mean(-1)[:, band] / noise[band].square()).clamp_min(1e-30)
    gain = (over_own.log().mean(1).exp() / (10 ** (loss_db / 10) - 1).clamp_min(1e-3)).sqrt()
    fainter = 10 ** (draws.uniform(_OTHER_CHANNELS_DB, len(others)) / 20)
    mixed = background.samples.clone()
    mixed[background.live] = (others + (gain * fainter / fainter.max())[:, None] * x) * held
    # At the background's own gain, which some features can see.
    return replace(background, samples=mixed * (background.samples.std() / mixed.std()), start=(None,))


def _placed(x: Tensor, real: Tensor, noise: Tensor, n: int, draws: Draws) -> Tensor:
    """Return `n` samples with the call near their middle. Its own noise goes on where its record does not."""
    length = max(round(len(x) * float(draws.log_uniform((1 / _PACE, _PACE)))), 2)
    fade = max(round(_FADE * len(x)), 1)
    kept = (2 * F.avg_pool1d(real.float()[None], 2 * fade + 1, 1, fade)[0] - 1).clamp_min(0) * real
    x = torch.fft.irfft(torch.fft.rfft(x * kept), length) * (length / len(x))
    kept = F.interpolate(kept[None, None], length, mode="linear")[0, 0]
    before = (n - length) // 2 + round(float(draws.uniform((-_SHIFT, _SHIFT))) * min(n, 4 * length))
    x, kept = (F.pad(y, (before, n - length - before)) for y in (x, kept))
    spectrum = F.interpolate(noise[None, None], n // 2 + 2, mode="linear", align_corners=True)[0, 0]
    return (
        x + (1 - kept.square()).clamp_min(0).sqrt() * draws.noise(spectrum)[:n] * noise.square().mean().sqrt()
    )


def _power(x: Tensor, bins: int) -> Tensor:
    """Return the spectrogram (..., bin, frame), on the scale of `noise_spectrum` squared."""
    taper = torch.hann_window(2 * (bins - 1))
    spectra = torch.stft(x, len(taper), window=taper, pad_mode="constant", return_complex=True)
    return spectra.abs().square() / taper.square().sum()
