"""From continuous recordings alone to a bulletin, with no model to start from."""

import shlex
from pathlib import Path

import pandas as pd
import pytest

from tremora.api.reviewing import open_review
from tremora.cli import main

pytestmark = pytest.mark.slow

STORY = """tremora detect archive -o found
tremora families found/events.csv -o families
tremora review families/families.csv
tremora train families/families.reviewed.csv -o model
tremora scan model archive -o bulletin"""


def tell(archive, names, overrides):
    """Run the commands here, giving five events of each of the largest families one of `names`."""
    Path("archive").symlink_to(archive)
    for line in STORY.splitlines():
        command, *words = shlex.split(line)[1:]
        if command == "review":
            family = pd.read_csv(words[0])["family"]
            labels = open_review(words[0], None, Path(words[0]).with_suffix(".reviewed.csv"))[0].labels
            for number, name in zip(family.value_counts().index, names, strict=False):
                labels.assign(family.index[family == number][:5].tolist(), name)
            words.append("--export")
        assert main([command, *words, *overrides * (command == "train")]) == 0, line
    found, bulletin = (
        pd.read_csv(name).set_index("id") for name in ("families/families.csv", "bulletin/events.csv")
    )
    assert bulletin.index.tolist() == found.index.tolist()
    return found.join(bulletin["predicted"])


def test_the_story_runs_on_simulated_recordings(repeaters, tmp_path, monkeypatch, no_report):
    monkeypatch.chdir(tmp_path)
    events = tell(repeaters[0], ["VT", "LP"], ["backbone.weights=random"])
    source = repeaters[1]["source"].to_numpy()
    right = events["predicted"] == pd.Series(source).map({"a": "VT", "b": "LP"}).to_numpy()
    assert right[source != "-"].mean() >= 0.85
    assert pd.read_csv("bulletin/counts.csv")["events"].sum() == len(source)


def test_the_story_runs_on_redoubts_recordings(real_data, tmp_path, monkeypatch, no_report):
    monkeypatch.chdir(tmp_path)
    events = tell(real_data / "redoubt_2009_continuous", ["first", "second"], ["recipe=shape_forest"])
    for number, name in zip(events["family"].value_counts().index, ["first", "second"], strict=False):
        assert events.loc[events["family"] == number, "predicted"][5:].mode()[0] == name
