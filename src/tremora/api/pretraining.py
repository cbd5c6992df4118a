"""Pretrain a backbone without labels."""

from __future__ import annotations

import shutil
import statistics
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from importlib import metadata
from pathlib import Path
from typing import Any, Unpack

from tremora import __version__
from tremora.api.invocation import Invocation, Options, Paths
from tremora.api.pretraining_detector import pretrain_detector
from tremora.api.pretraining_general import pretrain_general
from tremora.api.sole_run import sole_run
from tremora.api.training import discard
from tremora.config.build import as_list, settings_of
from tremora.config.registry import build_part
from tremora.config.sections import FEATURE_SECTIONS
from tremora.config.unused import reporting_unused
from tremora.data.events import spread
from tremora.errors import TremoraError, log
from tremora.io.atomic import atomic_folder
from tremora.io.cache import digest
from tremora.io.catalogs.catalog import names_catalog
from tremora.io.recordings.sources import Source
from tremora.io.user_code import user_code
from tremora.model.recipe import Recipe
from tremora.model.remote import VOLCANO
from tremora.model.storage import check_free
from tremora.nn.backbones.weights import write_backbone
from tremora.nn.deep_features import DeepFeatures
from tremora.nn.devices import launcher_rank
from tremora.nn.trainer import run_trainer
from tremora.pretraining.archive import read_stretches, stretches
from tremora.pretraining.pairs import Pairs, RecordedPairs, SimulatedPairs
from tremora.pretraining.task import Pretraining, summary
from tremora.progress import track
from tremora.signal.onset import CLEAR_DB, event_level
from tremora.signal.preprocess import Preprocess
from tremora.waveforms import DataSummary, Waveforms


@reporting_unused()
@sole_run
def pretrain(recordings: Paths = (), *, output: str | Path, **options: Unpack[Options]) -> Path:
    """Pretrain a backbone without labels, and return the folder that `backbone.weights` takes.

    With the override `scan=learned` it trains the learned detector instead, for `scan.learned.weights`.
    Given "tremora:volcano" in place of recordings, it makes that model anew.

    Args:
        recordings: catalogues, or files and folders of events or of continuous data. Training carries on
            from the backbone's weights. With none it learns from simulated events, and Tremora's own
            backbone is made anew.
        output: a new folder. Until training ends, checkpoints are kept beside it, and the same call resumes
            from them.
    """
    call, output, recordings = Invocation(**options), Path(output).absolute(), as_list(recordings)
    recordings = recordings or call.waveforms
    check_free(output)
    general = VOLCANO in recordings
    if general or ("scan" in call.overridden and call.settings("scan").detector == "learned"):
        what, make = ("general model", pretrain_general) if general else ("detector", pretrain_detector)
        if len(recordings) > general:
            raise TremoraError(f"The {what} learns from simulated scenes alone. Leave out the recordings.")
        unused = "pairs temperature band_weight sound_share max_events"
        call.report_unused("pretrain", [(unused, True, f"the {what} is trained, and no backbone")])
        return make(output, call.settings("pretrain"), call.settings("trainer"), call.seed)
    settings, trainer = call.settings("pretrain").adapted(not recordings), call.settings("trainer")
    preprocess, features = _network_member(call, simulated=not recordings)
    partial = output.with_name(f"{output.name}.partial")
    traces = partial / f"traces-{launcher_rank() or 0}.f16"
    try:
        pairs: Pairs = SimulatedPairs(settings.sound_share)
        if recordings:
            partial.mkdir(parents=True, exist_ok=True)
            events = _events(call, recordings, preprocess, settings.max_events)
            pairs = RecordedPairs.write(events, traces, ", ".join(recordings))
        adapted = features.adapted(replace(summary(pairs), components=3))  # for a backbone of waveforms
        module = Pretraining(adapted, pairs, settings, call.seed)
        about = _card(features, adapted, module)
        log.info(f"Pretraining {about['name']} on {pairs.about['source']} for {settings.steps:,} steps.")
        code = filter(None, [user_code(features)])
        work = partial / digest(about, trainer.devices, trainer.num_nodes, *code)[:12]
        history = run_trainer(module, None, replace(trainer, max_epochs=module.epochs), work, seed=call.seed)
    finally:
        with suppress(OSError):
            traces.unlink(missing_ok=True)
            partial.rmdir()
    if not launcher_rank():
        with atomic_folder(output) as folder:
            write_backbone(module.backbone.body, about | {"epochs": history["epochs"]}, folder)
            if (work / "logs").is_dir():
                shutil.copytree(work / "logs", folder / "logs")
        discard(work)
    return output


def _network_member(call: Invocation, simulated: bool) -> tuple[Preprocess, DeepFeatures]:
    """Return the preprocessing and the features of the recipe's first member, with every layer learning."""
    member = next(iter(Recipe.from_config(call.model_sections()).members.values()))
    features = build_part("features", member.features)
    if not isinstance(features, DeepFeatures):
        raise TremoraError(
            f"{member.features['name']} features have no backbone to pretrain. Set features=deep."
        )
    if member.preprocess.window_s is None:
        raise TremoraError(
            "Pretraining needs windows of one length. Set preprocess.window_s to seconds or auto."
        )
    call.uses(*FEATURE_SECTIONS)
    call.say_decisions()
    given = call.request.given.keys()
    for key in sorted(given & {"trainer.max_epochs", "trainer.batch_size", "trainer.learning_rate"}):
        raise TremoraError(
            f"{key} has no part in pretraining. Set pretrain.steps, pretrain.pairs or pretrain.learning_rate."
        )
    backbone = features.backbone
    remake = simulated and (backbone.name, backbone.weights) == ("tremornet", "pretrained")
    backbone = replace(
        backbone,
        weights="random" if remake else backbone.weights,
        freeze="none" if backbone.freeze == "auto" else backbone.freeze,
        freeze_norm=backbone.freeze_norm and "backbone.freeze_norm" in given,
    )
    return member.preprocess, replace(features, backbone=backbone)


def _events(
    call: Invocation, recordings: list[str], preprocess: Preprocess, most: int
) -> Iterator[Waveforms]:
    """Yield up to `most` preprocessed events. Of continuous data, only the windows that show a signal."""
    if any(names_catalog(path, call.settings("catalog")) for path in recordings):
        events = call.open(list(spread(call.read_inputs(recordings), most))).event_set
        yield from map(preprocess.adapted(events.summary()), track(events, "Preparing events"))
        return
    source = Source(recordings, call.reader.assembler)
    wanted = stretches(source, None if preprocess.window_s == "auto" else preprocess.window_s, most)
    rates = [stretch.site.sampling_rate for stretch in wanted if stretch.site.sampling_rate]
    rate = call.settings("cut").sampling_rate or statistics.mode(rates or [100.0])
    sample = [event for _, event in read_stretches(source, list(spread(wanted, 25)), rate)]
    if not sample:
        raise TremoraError(f"{', '.join(recordings)}: every trace that was tried is flat or unreadable.")
    preprocess, quiet = preprocess.adapted(DataSummary.of(sample)), 0
    for stretch, event in track(read_stretches(source, wanted, rate), "Reading recordings", len(wanted)):
        event = preprocess(event)
        if stretch.continuous and event_level(event.samples, event.real, event.sampling_rate) < CLEAR_DB:
            quiet += 1
        else:
            yield event
    if quiet:
        log.info(f"{quiet:,} of {len(wanted):,} windows show no signal, and are left out.")


def _card(features: DeepFeatures, adapted: DeepFeatures, module: Pretraining) -> dict[str, Any]:
    backbone = adapted.backbone
    return {
        "name": backbone.name,
        "layer": module.backbone.layer,
        "options": backbone.options,
        "normalize": backbone.normalize,
        "spectrogram": settings_of(features.spectrogram),
        "started_from": Path(backbone.weights).name,
        "freeze": backbone.freeze,
        "data": module.pairs.about,
        "pretrain": settings_of(module.settings),
        "seed": module.seed,
        "versions": {"tremora": __version__, "torch": metadata.version("torch")},
    }
