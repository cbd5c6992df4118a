"""From a scan, through the review's Audit queue, to the scan's report."""

import pandas as pd
import pytest
import soundfile

import tremora
from tremora.api.reviewing import open_review
from tremora.cli import main
from tremora.pages.workbench.steps import Step, take_step

pytestmark = pytest.mark.slow


def reviewer(folder, output):
    page, _ = open_review(folder / "events.csv", None, output, overrides=["features=psd"])

    def step(action, state=None, queue="audit", **more):
        seen = {"event": state["event"]["index"], "revision": state["event"]["revision"]} if state else {}
        return take_step(
            page, Step(action=action, tab="a", queue=queue, picture=False, **seen, **more), output
        )

    return step


def test_calls_are_audited_and_those_that_the_reviewer_chose_stay_out(
    sound, sound_model, tmp_path, monkeypatch
):
    monkeypatch.setattr("tremora.pages.scan.figure_png", lambda *_: "")
    monkeypatch.setattr("tremora.pages.scan.excerpts", lambda *_: [])
    calls = [(3 + 4 * i, ("drum", "chirp")[i % 2]) for i in range(12)]
    soundfile.write(tmp_path / "reef.wav", sound(calls, 52, seed=5), 2000)
    found = tremora.scan(sound_model, tmp_path / "reef.wav", output=tmp_path / "scan").set_index("id")
    assert "audit" not in found.attrs
    step = reviewer(tmp_path / "scan", tmp_path / "scan/events.reviewed.csv")
    state = step("show")
    for _ in range(6):
        wrong = found.loc[state["event"]["id"], "predicted"] == "chirp"
        state = step("reject", state) if wrong else step("label", state, label="drum")
    unseen = (step("show", id=name) for name in found.index if name != state["event"]["id"])
    assert step("reject", next(s for s in unseen if not s["event"]["reviewed"]))["audited"] == 6
    assert step("reject", step("show", queue="all"), queue="all")["audited"] == 6
    tremora.scan(sound_model, tmp_path / "reef.wav", output=tmp_path / "scan")
    assert "<b>100%</b>" in (tmp_path / "scan/report.html").read_text().partition('id="audit"')[2]
    table = pd.read_csv(tmp_path / "scan/audit.csv", index_col="class")
    assert table.loc[
        ["chirp", "drum"], ["listed", "audited", "precision", "corrected"]
    ].to_numpy().tolist() == [
        [6, 3, 0, 0],
        [6, 3, 1, 6],
    ]


@pytest.mark.usefixtures("no_report")
def test_detections_with_no_model_get_counts_of_the_reviewers_classes(archive, tmp_path, caplog, capsys):
    found = tremora.detect(archive, output=tmp_path / "scan")
    step = reviewer(tmp_path / "scan", tmp_path / "mine.csv")
    state = step("reject", step("show"))
    while state["event"]:
        state = step("label", state, label="VT")
    config = {"scan": {"audit": {"decisions": str(tmp_path / "mine.decisions.jsonl")}}}
    rows = tremora.detect(archive, output=tmp_path / "scan", config=config).attrs["audit"]["classes"]
    n = len(found)
    assert [(row["class"], row["listed"], row["corrected"]) for row in rows] == [
        ("VT", 0, n - 1),
        ("all events", n, n - 1),
    ]
    assert "run the scan again" in step("export")["message"]
    assert (
        main(
            [
                "detect",
                str(archive),
                "-o",
                str(tmp_path / "scan"),
                f"scan.audit.decisions={tmp_path}/mine.decisions.jsonl",
            ]
        )
        == 0
    )
    assert f"{n - 1} ({n - 1}–{n - 1})" in capsys.readouterr().out
    (tmp_path / "mine.decisions.jsonl").write_text("id,label\n")
    assert "audit" not in tremora.detect(archive, output=tmp_path / "scan", config=config).attrs
    assert "The report has no audit" in caplog.text and not (tmp_path / "scan/audit.csv").exists()
