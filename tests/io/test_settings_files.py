import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from tremora.config.composed import ComposedConfig
from tremora.config.files import read_config
from tremora.config.quoting import keep_text
from tremora.errors import TremoraError

TYPED = """
seed: 010
catalog:
  timezone: +10:00
  label_column: no
  day_first: no
  id_column: null
  drop: [0123, 1.10, on, null, 7]
  rename: {off: yes, 1.50: 1_000}
recordings:
  stations: 0123
  timezone: -0300
  flat_s: 2.50
  codes: {NO: 0x1}
"""


def test_values_are_read_by_their_setting_s_type(save):
    config = ComposedConfig([], earlier=save("c.yaml", TYPED))
    catalog, recordings = config.settings("catalog"), config.settings("recordings")
    assert (config.seed, catalog.timezone, catalog.label_column) == (10, "+10:00", "no")
    assert (catalog.day_first, catalog.id_column) == (False, None)
    assert (catalog.drop, catalog.rename) == (
        ("0123", "1.10", "on", "null", 7),
        {"off": "yes", "1.50": "1_000"},
    )
    assert (recordings.stations, recordings.timezone) == (("0123",), "-0300")
    assert (recordings.flat_s, recordings.codes) == (2.5, {"NO": "0x1"})


@pytest.mark.slow
@settings(max_examples=100, derandomize=True, deadline=None, database=None)
@given(st.text("01e.:+-_ noé'#", max_size=6), st.floats(allow_nan=False), st.integers(), st.booleans())
def test_what_a_run_wrote_reads_the_same(tmp_path_factory, text, number, whole, flag):
    config = {
        "catalog": {"timezone": text, "drop": [text, whole], "rename": {text: text}, "day_first": flag},
        "recordings": {"flat_s": number},
        "classifier": {"a": text, "b": number, "c": whole, "d": None, "e": flag},
    }
    path = tmp_path_factory.getbasetemp() / "kept.yaml"
    path.write_text(yaml.safe_dump(config, allow_unicode=True), encoding="utf-8")
    assert read_config(path) == config


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            "catalog:\n  format: aaa\nseed: 1\ncatalog:\n  decimal: comma",
            'line 4: "catalog" is repeated from line 1',
        ),
        ("catalog:\n  rename: {a: b, 'a': c}", 'line 2: "a" is repeated'),
        ("catalog:\n\tformat: aaa", "line 2: found character"),
        ("seed: 1\ncatalog:\n  drop: [a, b\nreport: {}", "line 4: .* starts on line 3"),
        ("seed: 1\n---\nseed: 2", "line 2: but found another document"),
        ("seed: 1\nx: !!python/name:os.getcwd", "line 2: could not determine"),
        pytest.param(
            "a0: &a0 [x]\n" + "".join(f"a{i + 1}: &a{i + 1} [{f'*a{i},' * 9}]\n" for i in range(12)),
            "line 6: .* limit of 50,000 values",
            id="aliases",
        ),
        pytest.param(
            "a0: &a0 [x]\n" + "".join(f"a{i + 1}: &a{i + 1} [[*a{i}]]\n" for i in range(99)),
            "line 11: .* limit of 20 levels",
            id="chain",
        ),
        ("seed: &a [*a]", "line 1: .* limit of 50,000 values"),
        pytest.param("seed: " + "[" * 3000 + "]" * 3000, "line 1: .* limit of 20 levels", id="brackets"),
        ("seed: 1\n\x01", "line 2: a control character"),
    ],
)
def test_mistakes_are_refused_with_their_line(save, content, message):
    with pytest.raises(TremoraError, match=rf"c\.yaml, {message}"):
        read_config(save("c.yaml", content))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_file_reads_the_same_however_it_was_saved(save, encoding):
    path = save("c.yaml", "catalog:\r\n  drop: [séisme]".encode(encoding))
    assert read_config(path) == {"catalog": {"drop": ["séisme"]}}


@pytest.mark.parametrize("word", ["seed=" + "[" * 3000 + "]" * 3000, "head" + ".a" * 3000 + "=1"], ids=len)
def test_a_word_past_the_limit_is_refused(word):
    with pytest.raises(TremoraError, match="limit of 20 levels"):
        ComposedConfig([word])


def test_anchors_and_merges_still_work(save):
    text = "a: &shared {x: 1, y: 2}\nb:\n  <<: *shared\n  y: 3"
    assert read_config(save("c.yaml", text, "utf-16"))["b"] == {"x": 1, "y": 3}


@pytest.mark.parametrize(
    ("word", "quoted"),
    [
        ("recordings.stations=[1E3, 12,ABC]", "recordings.stations=['1E3', 12,ABC]"),
        ("catalog.drop=nan", "catalog.drop='nan'"),
        ("catalog.merge={A:[true,1.10],B:['x,y']}", "catalog.merge={A:['true','1.10'],B:['x,y']}"),
        ("catalog={label_column:1.50,day_first:true}", "catalog={label_column:'1.50',day_first:true}"),
        ("catalog.label_separator=;", "catalog.label_separator=';'"),
        ("catalog.label_separator=,", "catalog.label_separator=','"),
        ("catalog.start_column=Durée (CST)", "catalog.start_column='Durée (CST)'"),
        ("catalog.label_column=a,b", None),
        ("catalog.label_column=null", None),
        ("recordings.flat_s=1e1", None),
        ("preprocess.window_s=1.50,2", None),
    ],
)
def test_words_keep_their_text(word, quoted):
    assert keep_text(word) == (quoted or word)


def test_group_files_and_words_are_read_by_type(save, tmp_path):
    save("own/recipe/mine.yaml", "# @package _global_\ncatalog:\n  timezone: +10:00\n  label_column: no")
    save("own/split/twice.yaml", "kind: a\nkind: b")
    words = ["recipe=mine", "catalog.label_separator=;", "recordings.stations=[1E3]"]
    config = ComposedConfig(words, config_dir=tmp_path / "own")
    catalog = config.settings("catalog")
    assert (catalog.timezone, catalog.label_column, catalog.label_separator) == ("+10:00", "no", ";")
    assert config.settings("recordings").stations == ("1E3",)
    with pytest.raises(TremoraError, match=r'twice\.yaml, line 2: "kind" is repeated'):
        ComposedConfig(["split=twice"], config_dir=tmp_path / "own")
