"""Random sources of ground motion and of sound. A source is a few parts, and no class is simulated."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from tremora.simulate.draws import Draws, Range

PARTS = 3


@dataclass(frozen=True)
class SourceKind:
    """The ranges from which one kind of part is drawn, evenly in their logarithm.

    Attributes:
        share: how common the kind is.
        octaves: the width of the band of a noisy part. For a tone, how slowly its overtones fall off.
        tonal: the part is a tone with overtones, not noise.
        glide: the most octaves by which a tone moves within its rise and decay, up or down.
        pulse_hz: how often the part swells and fades; a tone's pitch wavers with it.
        pulse_sharpness: 0 is steady, 1 a gentle beat, and 30 a train of clicks.
        roughness: the largest deviation of the logarithm of the envelope, as of blocks that tumble.
    """

    share: float
    centre_hz: Range
    octaves: Range
    rise_s: Range
    decay_s: Range
    tonal: bool = False
    glide: float = 0.0
    pulse_hz: Range = (1.0, 1.0)
    pulse_sharpness: float = 0.0
    roughness: float = 0.2


SEISMIC = {
    "impulsive": SourceKind(0.40, (1.5, 20), (0.4, 1.5), (0.02, 0.6), (0.6, 10)),
    "emergent": SourceKind(0.30, (1, 16), (0.3, 1.3), (0.8, 20), (2, 30), roughness=0.6),
    "resonant": SourceKind(0.22, (0.7, 7), (0.05, 0.45), (0.1, 4), (1.5, 20)),
    "harmonic": SourceKind(
        0.05, (0.7, 6), (0.3, 2), (0.2, 10), (5, 80), tonal=True, glide=0.08, roughness=0.5
    ),
    "gliding": SourceKind(0.03, (0.8, 8), (0.3, 2), (1, 15), (8, 80), tonal=True, glide=1.2, roughness=0.5),
}

SOUND = {
    "sweep": SourceKind(0.3, (60, 700), (0.15, 0.8), (0.01, 0.3), (0.05, 0.5), tonal=True, glide=1.5),
    "harmonic": SourceKind(0.2, (40, 300), (0.7, 4), (0.01, 0.3), (0.08, 2), tonal=True, glide=0.4),
    "trill": SourceKind(0.15, (80, 700), (0.15, 2), (0.01, 0.3), (0.2, 2), True, 0.5, (3, 25), 2),
    "clicks": SourceKind(0.15, (100, 800), (0.4, 2), (0.005, 0.3), (0.3, 5), False, 0, (1.5, 20), 40),
    "burst": SourceKind(0.2, (40, 800), (0.3, 2.5), (0.002, 0.4), (0.02, 3), roughness=0.6),
}


@dataclass(frozen=True, eq=False)
class Sources:
    """A batch of sources. Each tensor is (source, part, 1), and means what it does in `SourceKind`.

    Attributes:
        delay_s: when the part begins, after the first.
        size: its amplitude; zero for a part that the source lacks.
    """

    centre_hz: Tensor
    octaves: Tensor
    rise_s: Tensor
    decay_s: Tensor
    tonal: Tensor
    glide: Tensor
    pulse_hz: Tensor
    pulse_sharpness: Tensor
    roughness: Tensor
    delay_s: Tensor
    size: Tensor

    @classmethod
    def draw(cls, n: int, kinds: Mapping[str, SourceKind], duration_s: float, draws: Draws) -> Sources:
        """Draw `n` sources of one to three parts, for records that last `duration_s`."""
        shape = (n, PARTS, 1)

        def table(name: str) -> Tensor:
            values = [getattr(kind, name) for kind in kinds.values()]
            return torch.tensor(values, dtype=torch.float32, device=draws.device)

        shares = table("share").cumsum(0)
        kind = torch.bucketize(draws.uniform((0, 1), *shape), shares[:-1] / shares[-1])

        def within(name: str) -> Tensor:
            low, high = table(name)[kind].unbind(-1)
            return low * (high / low) ** draws.uniform((0, 1), *shape)

        first = torch.arange(PARTS, device=draws.device)[:, None] == 0
        return cls(
            **{name: within(name) for name in ("centre_hz", "octaves", "rise_s", "decay_s", "pulse_hz")},
            tonal=table("tonal")[kind].bool(),
            glide=table("glide")[kind] * draws.uniform((-1, 1), *shape),
            pulse_sharpness=table("pulse_sharpness")[kind] * draws.log_uniform((0.3, 1), *shape),
            roughness=table("roughness")[kind] * draws.uniform((0, 1), *shape),
            delay_s=~first * duration_s * draws.log_uniform((0.003, 0.35), *shape),
            size=(first | draws.chance(0.55, *shape)) * draws.log_uniform((0.15, 1), *shape),
        )

    def __len__(self) -> int:
        return len(self.size)

    def repeated(self, times: int) -> Sources:
        """Return all the sources, then all of them again, `times` in all."""
        return Sources(**{f.name: getattr(self, f.name).repeat(times, 1, 1) for f in fields(self)})
