"""Families of repeating events."""

import numpy as np
import obspy
import pandas as pd
import pytest
import soundfile
import torch
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import NearestNeighbors

import tremora
from tremora import TremoraError
from tremora.cli import main
from tremora.monitor.similar.families import Cuts, find_families
from tremora.monitor.similar.neighbours import neighbour_pairs
from tremora.monitor.similar.settings import FamilySettings
from tremora.monitor.similar.windows import Band

T0 = obspy.UTCDateTime(2020, 1, 1)


def same_groups(family, sources):
    repeats = np.array(sources) != "-"
    return (family.isna() != repeats).all() and adjusted_rand_score(
        np.array(sources)[repeats], family[repeats]
    ) == 1


@pytest.mark.slow
def test_detected_repeaters_form_families_and_the_others_stay_orphans(repeaters, tmp_path, no_report):
    archive, listed = repeaters
    events = tremora.detect(archive, output=tmp_path / "found")
    assert main(["families", str(tmp_path / "found/events.csv"), "-o", str(tmp_path / "families")]) == 0
    table = pd.read_csv(tmp_path / "families/families.csv")
    assert table["id"].tolist() == events["id"].tolist() and same_groups(table["family"], listed["source"])
    assert table["family"].dropna().drop_duplicates().tolist() == [1, 2]
    assert ((table["correlation"] >= 0.7) == table["family"].notna()).all()
    page = (tmp_path / "families/families.html").read_text()
    assert page.count("<h3>Stack</h3>") == 2 and all(
        name in page for name in table.dropna(subset="family")["id"]
    )
    copied = (tmp_path / "families/families.csv").rename(tmp_path / "copy.csv")
    assert tremora.read_events(copied, overrides=["catalog.label_column=family"])[1]["label"].nunique() >= 2


@pytest.mark.slow
def test_rough_times_lost_stations_and_unreadable_rows_make_no_difference(repeaters, tmp_path, save):
    archive, listed = repeaters
    stream = obspy.read(str(archive / "*")).merge()
    for name, span in (("EAST", (0, 700)), ("COVE", (1100, 1800))):
        stream.select(station=name).trim(T0 + span[0], T0 + span[1])
    rough = listed["origin_s"] + np.random.default_rng(0).uniform(-4, 2, len(listed))
    rows = pd.DataFrame({"start": [str(T0 + at) for at in [*rough, 99_999]]})
    rows.assign(id=[f"<b>{i}" for i in rows.index]).to_csv(tmp_path / "listed.csv", index=False)
    table = tremora.families(
        tmp_path / "listed.csv", waveforms=save(stream, tmp_path / "files"), output=tmp_path
    )
    assert same_groups(table["family"][:-1], listed["source"])
    assert "no recording" in table["note"].iloc[-1] and len(pd.read_csv(tmp_path / "families.csv")) == len(
        rows
    )
    assert (
        "&lt;b&gt;" in (page := (tmp_path / "families.html").read_text())
        and "<b>1<" not in page.partition("Timeline")[2]
    )


def test_sound_clips_form_families_too(tmp_path):
    rng = np.random.default_rng(0)
    calls = rng.normal(size=(5, 1000)) * np.hanning(1000)
    for i, k in enumerate([0, 1, 0, 2, 1, 0, 3]):
        x = rng.normal(0, 0.002, 3000)
        x[rng.integers(300, 900) :][:1000] += 0.1 * calls[k]
        soundfile.write(tmp_path / f"{i}.wav", x, 2000)
    assert same_groups(tremora.families(tmp_path, output=tmp_path / "out")["family"], list("aba-ba-"))


def test_members_are_lined_up_through_their_links():
    rng = np.random.default_rng(0)
    source, delays = rng.normal(size=(2, 400)) * np.hanning(400) ** 40, rng.integers(-14, 15, 12)
    samples = np.stack([np.roll(source, d, -1)[:, 80:320] for d in delays]) + rng.normal(
        0, 0.01, (12, 2, 240)
    )
    cuts = Cuts(
        torch.from_numpy(samples).float(),
        ["A", "B"],
        Band(50.0, 1.0, 20.0, 200),
        20,
        np.c_[np.zeros(12), 60 * np.arange(12)],
    )
    found = find_families(cuts, np.arange(12), FamilySettings(), 0, torch.device("cpu"))
    assert found.family.tolist() == [1] * 12
    np.testing.assert_array_equal(found.shift, delays - delays[found.cores[0]])
    x = cuts.aligned(np.arange(12), found.shift)
    assert np.abs(x - x[0]).max() < 0.1


@pytest.mark.parametrize(("n", "share"), [(300, 1.0), (6000, 0.97)])
def test_the_neighbours_are_those_of_an_exact_search(n, share):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n // 10, 24)).repeat(10, 0) + rng.normal(0, 0.4, (n, 24))
    x /= np.linalg.norm(x, axis=1, keepdims=True)
    nearest = NearestNeighbors(n_neighbors=5).fit(x).kneighbors(return_distance=False)
    expected = {(min(i, j), max(i, j)) for i, own in enumerate(nearest.tolist()) for j in own}
    found = set(map(tuple, neighbour_pairs(torch.from_numpy(x), 5, 0).tolist()))
    assert len(found & expected) >= share * len(expected) and len(found) <= 5 * n


def test_two_rows_for_one_event_are_no_family(repeaters, tmp_path):
    at = T0 + repeaters[1]["origin_s"][0]
    pd.DataFrame({"start": [str(at - 4), str(at)]}).to_csv(tmp_path / "twice.csv", index=False)
    assert tremora.families(tmp_path / "twice.csv", waveforms=repeaters[0])["family"].isna().all()


def test_one_event_is_an_orphan_and_a_band_that_does_not_fit_is_refused(repeaters, tmp_path):
    repeaters[1][:1].to_csv(tmp_path / "one.csv", index=False)
    assert (
        tremora.families(tmp_path / "one.csv", waveforms=repeaters[0], output=tmp_path)["family"].isna().all()
    )
    with pytest.raises(TremoraError, match="does not fit recordings at 50 Hz"):
        tremora.families(tmp_path / "one.csv", waveforms=repeaters[0], overrides=["families.high_hz=40"])


@pytest.mark.slow
@pytest.mark.parametrize("detected", [False, True])
def test_redpys_two_families_at_redoubt_are_found_apart(real_data, tmp_path, no_report, detected):
    folder = real_data / "redoubt_2009_continuous"
    catalog, ids = folder / "catalog.csv", pd.read_csv(folder / "redpy_redoubt.csv", dtype={"DbId": str})
    if detected:
        matches = tremora.detect(folder, output=tmp_path, reference=catalog).attrs["reference"]["matches"]
        catalog, ids["DbId"] = tmp_path / "events.csv", ids["DbId"].map(matches)
    family = tremora.families(catalog, waveforms=folder).set_index("id")["family"]
    first, second = (family.reindex(ids.loc[ids["Cluster"] == k, "DbId"]) for k in (481, 482))
    assert first.mode()[0] != second.mode()[0]
    assert min((own == own.mode()[0]).sum() / len(own) for own in (first, second)) >= 0.85
