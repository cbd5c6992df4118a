"""A network that reads the labelled events as its context, beside what `--from tremora:volcano` does.

    TREMORA_TEST_DATA=FOLDER python benchmarks/studies/context.py

Both get the general model's outputs alone, and one label for each of VT, LP, hybrid and rockfall. The network
learns across simulated volcanoes that the model has not seen. docs/volcano.md has the result.
"""

import logging
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from general import FOUR, MONTSERRAT, SCALES, accuracy, simulated
from torch import Tensor, nn

import tremora
from tremora.general.examples import CLASSES, cuts
from tremora.simulate.trains import Dice
from tremora.simulate.traits import Traits
from tremora.tasks.events.general import Pupil
from tremora.waveforms import Waveforms

VOLCANOES, SCENES, STEPS, WIDTH = 300, 3, 1500, 64
MODEL = tremora.load("tremora:volcano")


class Context(nn.Module):
    """Each event attends to the labelled ones, and what it reads there corrects its logits."""

    def __init__(self, n_outputs: int) -> None:
        super().__init__()
        self.event, self.label = nn.Linear(n_outputs, WIDTH), nn.Embedding(len(CLASSES) + 1, WIDTH)
        layer = nn.TransformerEncoderLayer(WIDTH, 4, 2 * WIDTH, batch_first=True, norm_first=True)
        self.layers = nn.TransformerEncoder(layer, 2, enable_nested_tensor=False)
        self.correction = nn.Linear(WIDTH, len(CLASSES))
        nn.init.zeros_(self.correction.weight)

    def forward(self, outputs: Tensor, labels: Tensor) -> Tensor:
        """`outputs` is (volcano, event, output). A label of -1 marks an event that is to be classed."""
        tokens = self.event(outputs / 3) + self.label(labels + 1)
        read = self.layers(tokens, src_key_padding_mask=labels < 0)
        return outputs[..., : len(CLASSES)] + self.correction(read)


def outputs(events: Sequence[Waveforms]) -> np.ndarray:
    return np.mean([m.source.scores(m.rows(events, MODEL.device)) for m in MODEL.members.values()], 0)


def trained() -> Context:
    volcanoes, rng = [], np.random.default_rng(0)
    for number in range(VOLCANOES):
        volcano = Traits.drawn(Dice(2_000_000, number), oddness=0.3)
        found = [c for k in range(SCENES) for c in cuts(volcano, (2_000_000, number, k)) if c.label in FOUR]
        if len(found) > 5:
            y = np.array([CLASSES.index(cut.label) for cut in found])
            volcanoes.append((outputs([cut.waveforms for cut in found]), y))
    torch.manual_seed(0)
    network = Context(volcanoes[0][0].shape[1])
    optimizer = torch.optim.AdamW(network.parameters(), 5e-4, weight_decay=0.1)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 5e-4, total_steps=STEPS)
    for _ in range(STEPS):
        x, y, shown = torch.zeros(16, 16, network.event.in_features), *torch.full((2, 16, 16), -1)
        for row, v in enumerate(rng.integers(len(volcanoes), size=16)):
            order = rng.permutation(len(volcanoes[v][1]))[:16]
            x[row, : len(order)], y[row, : len(order)] = (torch.tensor(own[order]) for own in volcanoes[v])
            firsts = np.unique(volcanoes[v][1][order], return_index=True)[1]
            shown[row, firsts], y[row, firsts] = y[row, firsts], -1
        optimizer.zero_grad()
        F.cross_entropy(network(x, shown).mT, y, ignore_index=-1).backward()
        optimizer.step()
        schedule.step()
    return network.eval()


@torch.no_grad()
def both(network: Context, examples: np.ndarray, others: np.ndarray, truth: list[str]) -> list[float]:
    """`examples` are of the four classes, in their order."""
    y = np.array([CLASSES.index(name) for name in FOUR])
    pupil = Pupil(MODEL, {name: name for name in CLASSES}, [], None)
    (matrix, offset), _ = pupil.bridge(
        examples.reshape(len(y), -1, len(CLASSES)), y, np.ones(len(y)), CLASSES
    )
    x, shown = torch.tensor(np.r_[examples, others]).float(), torch.tensor([*y, *[-1] * len(others)])
    logits = others @ matrix.T + offset, network(x[None], shown[None])[0, len(y) :].numpy()
    return [accuracy(truth, np.exp(own), CLASSES, FOUR) for own in logits]


def main() -> None:
    logging.getLogger("tremora").setLevel(logging.ERROR)
    network, rng, rows = trained(), np.random.default_rng(0), {"Simulated volcanoes": [], "Montserrat": []}
    for number in range(3 * len(SCALES)):
        examples, others = simulated(SCALES[number % len(SCALES)], number)
        scored = (outputs([cut.waveforms for cut in some]) for some in (examples, others))
        rows["Simulated volcanoes"].append(both(network, *scored, [cut.label for cut in others]))
    catalog = Path(os.environ["TREMORA_TEST_DATA"], "montserrat/catalog.csv")
    events, table = tremora.read_events(catalog, overrides=MONTSERRAT)
    real, labels, days = outputs(events), table.label.to_numpy(str), table.group.to_numpy()
    for _ in range(100):
        chosen = [rng.choice(np.flatnonzero(labels == name)) for name in FOUR]
        rest = ~np.isin(days, days[chosen])
        rows["Montserrat"].append(both(network, real[chosen], real[rest], labels[rest].tolist()))
    print("| | The simple way | The context network |\n|---|---|---|")
    for name, own in rows.items():
        print("| {} | {:.1f} | {:.1f} |".format(name, *np.mean(own, 0)))


if __name__ == "__main__":
    main()
