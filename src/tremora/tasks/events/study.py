"""The evaluation of a model that gives each event one class."""

import math
from collections.abc import Sequence

import numpy as np

from tremora.data.bands import COPY_OF
from tremora.evaluation import checks
from tremora.evaluation.duplicates import exact_copies, near_duplicates
from tremora.evaluation.held_out import HeldOut, score_trial
from tremora.evaluation.metrics import Figures, measure
from tremora.evaluation.splits import Partition, repeat_seed
from tremora.model.model import Model
from tremora.state import State
from tremora.tasks import study
from tremora.tasks.events.copies import measure_conditions, score_conditions
from tremora.tasks.events.general import Pupil
from tremora.tasks.events.model import EventModel
from tremora.tasks.events.opening import filters_to_bands
from tremora.tasks.events.reliance import explain, time_per_event

_IN_CONDITIONS = 200  # the held-out events, over all folds, that are scored in each condition


class Study(study.Study):
    def _untaught(self) -> Sequence[str]:
        pupil = Pupil.of(self.call, self.inputs.event_set)
        return pupil.kept if pupil else ()

    def score(self, model: Model, partition: Partition) -> State:
        seed, events = repeat_seed(self.call.seed, partition.repeat), partition.test_events(self.data.events)
        result = score_trial(model, events, self.data.classes, seed if self.report.half_stations else None)
        if self.report.conditions and not self.data.events.sound:
            most = math.ceil(_IN_CONDITIONS * len(events) / np.count_nonzero(self.data.y >= 0))
            result["conditions"] = score_conditions(model, events, most, seed)
        return result

    def measure(
        self, held: HeldOut, partitions: Sequence[Partition], results: Sequence[State], thorough: bool
    ) -> Figures:
        data, report, model = self.data, self.report, self.model
        correlation = report.duplicate_correlation if thorough else 1.0
        duplicates = near_duplicates(data.events, correlation) if thorough else exact_copies(data.events)
        events = [record.event for record in data.events.records]
        duplicates = [pair for pair in duplicates if not any(COPY_OF in events[i].extra for i in pair[:2])]
        leaks = checks.find_leaks(data, partitions, duplicates)
        asked = [name for name in checks.SHORTCUTS if name != "band" or filters_to_bands(self.recipe)]
        shortcuts = checks.find_shortcuts(data, self.call.settings("split").grouped, report.resamples, asked)
        doubtful = checks.doubtful_events(held, report.doubtful)
        self.held, self.doubtful = held, data.events.subset(list(doubtful))
        self.warnings = [
            *(checks.model_warnings(data, model.classes, model.card.counts) if model else ()),
            *checks.leak_warnings(leaks, shortcuts),
        ]
        conditions = [result["conditions"] for result in results if "conditions" in result]
        return {
            **measure(held, report.resamples),
            **({"conditions": measure_conditions(conditions)} if conditions else {}),
            "leaks": {**leaks, "duplicate_correlation": correlation},
            "shortcuts": shortcuts,
            "doubtful": list(doubtful.values()),
        }

    def examine(self, model: Model, partition: Partition) -> tuple[Figures, Figures]:
        assert isinstance(model, EventModel)
        data = self.data
        held_out = len(partition.test) >= 2 * len(model.classes)  # not so when one event is left out
        events = partition.test_events(data.events) if held_out else partition.training_events(data.events)
        events = events if len(events) else data.events
        # Saliency costs 50 images an event, so few are taken, but enough for a mean.
        per_class = int(np.clip(len(data.y) // (20 * len(model.classes)), 4, 8))
        members = explain(model, events, per_class)
        return time_per_event(model, events), {"on_held_out_events": held_out, "members": members}
