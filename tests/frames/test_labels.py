import numpy as np
import pandas as pd
import pytest
import soundfile

import tremora
from tremora.api.invocation import Invocation
from tremora.api.training import open_training
from tremora.data.bands import in_other_bands
from tremora.data.mixing import known_at
from tremora.data.presence import Presence
from tremora.data.simulate import simulate_recording
from tremora.io.catalogs.events import Event

LISTED = [(1, 1.4, "drum"), (1.4, 1.8, "drum"), (1.6, 2, "chirp"), (4, 4.4, "chirp")]


def opened(catalog, *words, keep_test=True, **options):
    inputs, recipe = open_training(Invocation("frames", overrides=words, **options), catalog, keep_test)
    return inputs.records, recipe.members["main"].features["step_s"]


def known(record, *times):
    return known_at(record, ["chirp", "drum"], np.array(times), 0.05).T.tolist()


def test_boxes_become_frames_and_the_rest_is_background_with_a_notice(annotate, tmp_path, caplog):
    (record,), step_s = opened(annotate(tmp_path, LISTED, 6))
    assert step_s == 0.05 and "classifier.unlabelled=ignore" in caplog.text
    # Two drums that touch are kept apart just before the second.
    assert known(record, 0.5, 1.2, 1.38, 1.5, 1.7, 3) == [[0, 0], [0, 3], [0, 0], [0, 3], [3, 3], [0, 0]]


def test_unlabelled_time_can_be_ignored(annotate, tmp_path, caplog):
    (record,), _ = opened(annotate(tmp_path, [*LISTED, (5, 5.5, "noise")], 6), "classifier.unlabelled=ignore")
    assert known(record, 0.5, 1.2, 5.2) == [[1, 1], [0, 3], [0, 0]] and "background" not in caplog.text


def test_a_box_with_no_label_is_not_background(annotate, tmp_path):
    (record,), _ = opened(annotate(tmp_path, [*LISTED, (5, 5.5, "")], 6))
    assert known(record, 5.2) == [[Presence.UNSURE] * 2]


def test_leading_digital_silence_does_not_move_the_boxes(annotate, calls, tmp_path):
    catalog = annotate(tmp_path, [(3, 3.4, "drum")], 6)
    x = calls([(3, 3.4, "drum")], 6)
    x[:5000] = 0
    soundfile.write(tmp_path / "reef.wav", x, 2000)
    (record,), _ = opened(catalog)
    assert record.duration_s == pytest.approx(3.5, abs=0.01) and known(record, 0.7, 3.2) == [[0, 3], [0, 0]]


def test_bad_boxes_are_named(annotate, tmp_path, caplog):
    catalog = annotate(tmp_path, LISTED * 2, 6)
    with catalog.open("a") as file:
        file.write("9,9.4,drum,reef.wav\n5,5,drum,reef.wav\n3,3.004,drum,reef.wav\n5.8,6.3,drum,reef.wav\n")
    opened(catalog)
    for what, row in (("is outside", 10), ("of no length", 11), ("shorter than a frame", 12), ("partly", 13)):
        (line,) = (line for line in caplog.messages if what in line)
        assert f"row {row}" in line


def test_test_rows_stay_out_of_training(annotate, tmp_path):
    catalog = annotate(tmp_path, [*LISTED[:2], (1.7, 3, "chirp"), LISTED[3]], 6)
    pd.read_csv(catalog).assign(split=["train", "train", "test", "test"]).to_csv(catalog, index=False)
    (record,), _ = opened(catalog, keep_test=False)
    assert record.event.labels == ("drum",) and record.event.end <= 1.7


def test_a_list_without_its_separator_is_refused(annotate, tmp_path):
    with pytest.raises(tremora.TremoraError, match="label_separator"):
        opened(annotate(tmp_path, [(1, 2, "chirp;drum")], 3))


def test_a_bulletin_with_no_ends_gets_them_from_the_signal(tmp_path):
    origins = [100, 300, 500, 700]
    simulate_recording([(at, "VT") for at in origins], 900).write(str(tmp_path / "day.mseed"), format="MSEED")
    times = [f"2020-01-01T00:{at // 60:02}:{at % 60:02}Z" for at in origins]
    pd.DataFrame({"start": times, "label": "VT"}).to_csv(tmp_path / "bulletin.csv", index=False)
    records, _ = opened(tmp_path / "bulletin.csv", waveforms=tmp_path / "day.mseed")
    boxes = np.array([np.add(box[:2], r.event.start - 1577836800) for r in records for box in r.event.boxes])
    np.testing.assert_allclose(boxes[:, 0], origins, atol=1e-3)
    assert ((np.diff(boxes) > 4) & (np.diff(boxes) < 40)).all()


def test_inspect_names_overlaps_and_lists_but_not_a_name_with_a_comma(annotate, tmp_path):
    listed = [*LISTED, (5, 5.2, "chirp+drum"), (5.5, 5.7, "Wren, Pacific")]
    problems = {p.kind: p for p in tremora.inspect(annotate(tmp_path, listed, 6)).problems}
    assert len(problems["overlap"].events) == 2
    assert problems["list"].cases == ['"chirp+drum": 1'] and '="+"' in problems["list"].fix


def test_other_sounds_and_noise_are_added_in_each_band_but_not_where_its_class_sounds():
    low, high = (50.0, 400.0), (450.0, 900.0)
    rows = [(0, "drum", low), (5, "drum", low), (5, "chirp", high), (9, "chirp", high), (20, "noise", None)]
    events = [
        Event(str(i), start=t, end=t + 1, label=name, band=band) for i, (t, name, band) in enumerate(rows)
    ]
    added = in_other_bands(events, "noise", 0)
    assert sorted((e.start, e.band) for e in added) == [(0, high), (9, low), (20, low), (20, high)]
    assert {e.label for e in added} == {"noise"}


@pytest.mark.slow
def test_event_band_learns_the_call_and_warns_of_the_band(lone, calls, tmp_path, caplog):
    table, bands = pd.read_csv(lone), {"drum": (50, 400), "chirp": (450, 900)}
    table[["low_hz", "high_hz"]] = [bands[name] for name in table["label"]]
    table.assign(path=lone.with_suffix(".wav")).to_csv(tmp_path / "calls.csv", index=False)
    table[["low_hz", "high_hz"]] = table[["low_hz", "high_hz"]].assign(low_hz=450, high_hz=900)
    table.assign(path=lone.with_suffix(".wav")).to_csv(tmp_path / "high.csv", index=False)
    settings = [
        "features.window=32",
        "preprocess=default",
        "preprocess.event_band=true",
        "classifier=logistic",
    ]
    drums = table["label"] == "drum"
    for added, wrong in ((True, 0), (False, 1)):
        words = [*settings, "decision.novelty=null", f"background.other_bands={added}"]
        model = tremora.train(tmp_path / "calls.csv", "psd_tree", overrides=words)
        called = model.predict(tmp_path / "high.csv")["predicted"] == "chirp"
        assert called[~drums].mean() > 0.9 and called[drums].mean() == pytest.approx(wrong, abs=0.2)
    assert "The frequency band alone predicts the class" in caplog.text
