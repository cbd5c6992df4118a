"""How soon a rising rate is flagged, how often a steady one is, and how often a rate's interval holds it.

All catalogues are simulated: `python benchmarks/studies/trends.py [RUNS] [SEED]`.
"""

import sys
from collections.abc import Callable
from functools import partial

import numpy as np

from tremora.monitor.watch.trends import RiseTest, rate_intervals

HOUR_S, WEEK_H = 3600, 168
Rate = Callable[[np.ndarray], np.ndarray]


def poisson(rng: np.random.Generator, rate: Rate, hours: float) -> np.ndarray:
    """Return times in hours, at `rate` events an hour."""
    grid = np.arange(0, hours, 0.1)
    times = np.repeat(grid, rng.poisson(0.1 * rate(grid)))
    return times + rng.uniform(0, 0.1, len(times))


def clustered(rng: np.random.Generator, rate: Rate, hours: float, triggered: float = 0.6) -> np.ndarray:
    """ETAS: each event sets off others, the more the larger it is, at times that follow Omori's law."""
    generations = [poisson(rng, lambda t: (1 - triggered) * rate(t), hours)]
    while len(parents := generations[-1]):
        magnitude = -np.log10(rng.uniform(1e-3, 1, len(parents)))  # b = 1, over three units
        children = np.repeat(parents, rng.poisson(triggered * 10 ** (0.5 * magnitude) / 1.94))
        children += 0.02 * rng.pareto(0.3, len(children))  # c = 72 s, p = 1.3
        generations.append(children[children < hours])
    return np.concatenate(generations)


def bursts(rng: np.random.Generator, rate: Rate, hours: float) -> np.ndarray:
    """Swarms of ten events on average, each dying away within about an hour."""
    starts = poisson(rng, lambda t: rate(t) / 10, hours)
    times = np.repeat(starts, rng.geometric(0.1, len(starts)))
    return times + rng.exponential(0.5, len(times))


def daily(rng: np.random.Generator, rate: Rate, hours: float) -> np.ndarray:
    """Clustered, and three times as many are detected by night as by day."""
    times, phase = clustered(rng, lambda t: 1.5 * rate(t), hours), rng.uniform(0, 2 * np.pi)
    return times[rng.random(len(times)) < (2 + np.sin(2 * np.pi * times / 24 + phase)) / 3]


def wandering(rng: np.random.Generator, rate: Rate, hours: float) -> np.ndarray:
    """The rate wanders by a factor of 1.5 about its mean, over six hours or so, as with the weather."""
    steps = np.convolve(rng.normal(size=int(hours) + 60), np.exp(-np.arange(60) / 6), "valid")
    factor = np.exp(np.log(1.5) * steps * np.sqrt(1 - np.exp(-1 / 3)) - np.log(1.5) ** 2 / 2)
    return poisson(rng, lambda t: rate(t) * factor[t.astype(int)], hours)


KINDS = {"Poisson": poisson, "ETAS": clustered, "ETAS, daily cycle": daily, "Bursts": bursts}
KINDS |= {"Wandering": wandering}


def flagged(rng: np.random.Generator, times: np.ndarray, hours: float) -> np.ndarray:
    """Return the hours at which rises are first found, with a gap of up to six hours in every week."""
    starts = np.arange(0.0, hours - 30, WEEK_H)
    starts += rng.uniform(0, np.minimum(hours - 30 - starts, WEEK_H - 6))
    edges = np.r_[0, np.c_[starts, starts + rng.uniform(0, 6, len(starts))].ravel(), hours]
    times = times[np.searchsorted(edges, times) % 2 == 1]
    test = RiseTest({"A": [(a, b) for a, b in edges.reshape(-1, 2) * HOUR_S]})
    return np.array([rise.start / HOUR_S for rise in test.rises({None: times * HOUR_S})])


def delay(rng: np.random.Generator, kind: Callable, usual: float, quiet_h: float) -> float:
    """Return the hours from the start of a doubling every six hours until it is flagged."""
    times = kind(rng, lambda t: usual * 2 ** ((t - quiet_h).clip(0) / 6), quiet_h + 36)
    after = flagged(rng, times, quiet_h + 36) - quiet_h
    return float(after[after > 0].min(initial=np.inf))


def coverage(months: list[np.ndarray]) -> float:
    """Return the share of days whose interval holds the mean rate of all these steady months."""
    counts = np.array([np.histogram(times, 24 * np.arange(5, 36))[0] for times in months])
    _, low, high = np.stack([rate_intervals(own, np.full(30, 24.0)) for own in counts], 1)
    return float(np.mean((low <= counts.mean() / 24) & (counts.mean() / 24 <= high)))


def main(runs: int = 200, seed: int = 3) -> None:
    print("| Catalogue | Events an hour | Steady weeks flagged: a scan's first; its fifth |", end=" ")
    print(
        "Doubling flagged within a day; median delay | The same with no quiet before | Intervals that hold |"
    )
    print("|---" * 6 + "|")
    for name, kind in KINDS.items():
        for usual in 0.5, 5, 50:
            rng, length = np.random.default_rng(seed), 5 * WEEK_H
            months = [
                kind(rng, partial(np.full_like, fill_value=usual, dtype=float), length) for _ in range(runs)
            ]
            steady = [flagged(rng, times, length) for times in months]
            weeks = [np.mean([(found // WEEK_H == week).any() for found in steady]) for week in (0, 4)]
            cells = ["; ".join(f"{share:.1%}" for share in weeks)]
            for quiet_h in WEEK_H, 0:
                delays = np.array([delay(rng, kind, usual, quiet_h) for _ in range(runs)])
                cells.append(f"{np.mean(delays <= 24):.0%}; {np.median(delays):.0f} h")
            cells.append(f"{coverage(months):.0%}")
            print(f"| {name} | {usual:g} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
