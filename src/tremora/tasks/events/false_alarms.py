"""From an asked rate of false alarms to the prior of the background class."""

import numpy as np

from tremora.data.unlabelled import HOPS
from tremora.errors import TremoraError, log, significant
from tremora.learn.false_alarms import Tail, peaks
from tremora.model.decision import denied_class
from tremora.model.model import Model

_FEWEST_ALARMS = 10  # in the held-out background; fewer can miss the rate by a factor of two by chance alone
_FEWEST_CALLS = 5


def log_odds(probabilities: np.ndarray, background: int) -> np.ndarray:
    """Return how much likelier the best class of events is than the background."""
    logs = np.log(probabilities.clip(np.finfo(float).tiny))
    return np.delete(logs, background, -1).max(-1) - logs[..., background]


def priors_for_rate(model: Model) -> dict[str, float]:
    """Return the decision's priors, with the background's moved so that events win at the asked rate.

    The rate is measured on held-out windows of `background.recordings`, or else on the held-out examples of
    the background class, each of which stands for its own length of recording.
    """
    decision, card, rate = model.recipe.decision, model.card, model.recipe.decision.false_alarms_per_hour
    assert rate is not None
    if (name := card.background or denied_class(card.classes)) is None:
        raise TremoraError(
            "decision.false_alarms_per_hour needs a background class, and this model has none. "
            "Train it with background.recordings=FOLDER."
        )
    k = card.classes.index(name)

    def scores(probabilities: np.ndarray) -> np.ndarray:
        return log_odds(decision.reweighted(probabilities, card.classes, card.shares), k)

    if heard := model.attachments.get("background"):
        windows, hours = scores(heard["windows"]), float(heard["hours"])
        tail = Tail.of(windows[peaks(windows, HOPS - 1)], scores(heard["calls"]))
    elif len(noise := scores(model.held_out[model.held_out_y == k])):
        tail, hours = Tail.of(noise), len(noise) * sum(card.cut_s) / 3600
    else:
        raise TremoraError(
            f'decision.false_alarms_per_hour needs held-out examples of "{name}", and this model had too '
            "few. Train it with background.recordings=FOLDER."
        )
    if rate * hours < _FEWEST_ALARMS:
        had, needed = (significant(60 * own, 2) for own in (hours, _FEWEST_ALARMS / rate))
        more = "more background.recordings, or a higher background.scored"
        log.warning(
            f"{had} minutes of background are too few to promise {rate:g} false alarms an hour, which takes "
            f"{needed}. The rate may be off by a factor of two or far more. Train again with "
            f"{more if heard else 'background.recordings=FOLDER'}."
        )
    if heard and (calls := sum(card.counts) - card.counts[k]) < _FEWEST_CALLS:
        log.warning(
            f"{calls} labelled calls are too few to tell those in the background from false alarms, so no "
            "rate can be promised. Label some of what a scan finds, and train again."
        )
    priors = decision.reweighted(card.shares, card.classes, card.shares).copy()
    priors[k] *= np.exp(np.clip(tail.threshold(rate * hours), -100, 100))
    return dict(zip(card.classes, (priors / priors.sum()).tolist(), strict=True))
