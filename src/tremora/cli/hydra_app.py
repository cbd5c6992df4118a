"""tremora-hydra: `train` and `evaluate` as a true Hydra application, for --multirun and its plug-ins."""

import argparse
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import hydra
from hydra.conf import HydraConf
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from tremora.cli.output import messages_to_stderr
from tremora.config.build import build
from tremora.config.groups import CONF
from tremora.config.interpolations import filled_in
from tremora.config.quoting import keep_text
from tremora.errors import TremoraError


@dataclass(frozen=True)
class HydraRun:
    """The config's `run` section: what other commands take as arguments."""

    command: Literal["train", "evaluate"] = "evaluate"
    catalog: Sequence[str] = ()
    waveforms: Sequence[str] = ()
    inventory: Sequence[str] = ()


def task(config: DictConfig) -> float | None:
    """Run one job into Hydra's output folder, and return its balanced accuracy for a sweeper to maximise."""
    import tremora

    job, settings = HydraConfig.get(), filled_in(config)
    run = build(HydraRun, settings.pop("run", None), "run")
    if not run.catalog:
        raise TremoraError("Name the labelled events with run.catalog=PATH.")
    folder = Path(job.runtime.output_dir)
    catalogs = [Path(job.runtime.cwd, catalog) for catalog in run.catalog]
    options = {**_request(job, settings), "waveforms": run.waveforms, "inventory": run.inventory}
    with messages_to_stderr():
        if run.command == "train":
            tremora.train(catalogs, output=folder / "model", **options)
            return None
        return float(tremora.evaluate(catalogs, output=folder, **options).metrics["balanced_accuracy"])


def _request(job: HydraConf, composed: dict[str, Any]) -> dict[str, Any]:
    """Return a job's words and folders as the library's keywords, so that they are resolved as any others."""
    added = [source for source in job.runtime.config_sources if source.provider not in ("hydra", "schema")]
    folders = [source.path for source in added if source.schema == "file" and Path(source.path) != CONF]
    if job.job.config_name != "config" or len(folders) != len(added) - 1:
        # Hydra alone can find a primary config of the user's, or a package's groups.
        return {"config": composed | {"recipe": job.runtime.choices.get("recipe", "custom")}}
    words = [word for word in job.overrides.task if not re.match(r"[+~]*run[.=]", word)]
    return {"overrides": words, "config_dir": folders or None}


def _forced(word: str, before: str) -> str:
    """Let a value be set whether or not a file lists its key, as in Tremora's other commands."""
    if "=" not in word or word.startswith(("-", "+", "~", "hydra")) or before in ("--config-dir", "-cd"):
        return word
    group = word.partition("=")[0].partition("@")[0]
    return word if (CONF / group).is_dir() else f"++{keep_text(word)}"


def _after_settings(words: list[str]) -> int:
    """Return where one more setting can go. Hydra wants them all in a row."""
    return max((i for i, word in enumerate(words) if "=" in word and word[0] != "-"), default=0) + 1


def main() -> int:
    sys.argv[1:] = [_forced(word, before) for before, word in zip(sys.argv, sys.argv[1:], strict=False)]
    if {"-m", "--multirun"} & set(sys.argv) or any(
        re.fullmatch(r"\+*hydra.mode=MULTIRUN", w) for w in sys.argv
    ):
        sys.argv.insert(
            _after_settings(sys.argv), "++hydra.callbacks.ranking._target_=tremora.cli.sweep_ranking.Ranking"
        )
    with _help_as_text():
        hydra.main(config_path=str(CONF), config_name="config", version_base="1.3")(_reported)()
    return 0


@contextmanager
def _help_as_text() -> Iterator[None]:
    """Hydra 1.3 gives argparse a help that is no string, which Python 3.14 refuses."""
    add = argparse.ArgumentParser.add_argument

    def add_with_text(parser: argparse.ArgumentParser, *names: str, **options: Any) -> argparse.Action:
        if not isinstance(options.get("help"), str | None):
            options["help"] = str(options["help"]).replace("%", "%%")
        return add(parser, *names, **options)

    argparse.ArgumentParser.add_argument = add_with_text  # type: ignore[method-assign, assignment]
    try:
        yield
    finally:
        argparse.ArgumentParser.add_argument = add  # type: ignore[method-assign]


def _reported(config: DictConfig) -> float | None:
    try:
        return task(config)
    except TremoraError as error:
        print(f"Error: {error}", file=sys.stderr)
        raise SystemExit(2) from None
