import json
import pkgutil
from itertools import chain, zip_longest

import hydra
import pytest
import yaml

from tremora.api.invocation import Invocation
from tremora.api.training import planned_config
from tremora.compat.recordings import CORRECTIONS
from tremora.config.build import parameters, settings_of
from tremora.config.compose import sweep
from tremora.config.groups import CONF, root_settings
from tremora.config.sections import RECIPE_SECTIONS, SECTIONS, SHARED_SECTIONS, leaves
from tremora.errors import TremoraError
from tremora.model.recipe import MemberRecipe, Recipe
from tremora.nn import DeepFeatures
from tremora.tasks.events.network_member import NetworkSettings

# Composing is slow, so the options of groups that fill separate sections share a call.
TOGETHER = [("classifier", "preprocess", "scan", "split", "trainer"), ("features", "reduce")]
ALONE = [(group.name,) for group in sorted(CONF.glob("*/")) if group.name not in chain(*TOGETHER)]


def side_by_side(groups):
    files = ([f"{group}={file.stem}" for file in sorted(CONF.glob(f"{group}/*.yaml"))] for group in groups)
    return [" ".join(filter(None, words)) for words in zip_longest(*files)]


OPTIONS = [words for groups in (*TOGETHER, *ALONE) for words in side_by_side(groups)]


@pytest.mark.slow
@pytest.mark.parametrize("option", OPTIONS)
def test_every_config_file_writes_its_defaults_and_its_resolved_form_gives_the_same_recipe(option):
    call = Invocation(None if option.startswith("recipe") else "finetune", overrides=option.split())
    kept = yaml.safe_load(call.config_text())
    assert json.loads(json.dumps(kept)) == kept
    assert Invocation(config=kept).recipe == call.recipe
    written, resolved = leaves(call.config), leaves(call.resolved())
    if "features=spectrogram" in option.split():  # its settings are the spectrogram section's
        written |= leaves(call.config["spectrogram"], "features.")
    # A further member states where it departs from the sections and files that hold its parts' defaults.
    lacking = [key for key in resolved.keys() - written.keys() if not key.startswith("members")]
    assert set(lacking) <= {"config_version", "reduce"}


def test_the_list_of_recipe_sections_covers_the_recipes_settings():
    expected = {*parameters(MemberRecipe), *parameters(Recipe), *SHARED_SECTIONS, "recipe"} - {"name"}
    assert set(RECIPE_SECTIONS) == expected


def test_overrides_reach_the_parts_that_use_them():
    call = Invocation(
        "finetune", overrides=["head=cp", "head.rank=5", "backbone.layer=layer1", "spectrogram.scale=mel"]
    )
    member = call.recipe.members["main"]
    assert member.classifier["head"] == {"kind": "cp", "rank": 5, "options": {}}
    assert member.features["backbone"]["layer"] == "layer1"
    assert member.features["spectrogram"]["scale"] == "mel"


def test_overrides_apply_on_top_of_a_kept_config():
    kept = yaml.safe_load(Invocation("finetune", overrides=["loss.C=7"]).config_text())
    classifier = (
        Invocation(config=kept, overrides=["head=tt", "augment.shift=0"]).recipe.members["main"].classifier
    )
    assert (classifier["loss"]["C"], classifier["head"]["kind"], classifier["augment"]["shift"]) == (
        7,
        "tt",
        0,
    )


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("head.rnak=3", 'Did you mean "head.rank"'),
        ("trainer.max_epoch=3", 'Did you mean "trainer.max_epochs"'),
        ("sed=3", 'Did you mean "seed"'),
        ("preprocess.prefer.lo_hz=3", 'Did you mean "preprocess.prefer.low_hz"'),
        ("catalog.dayfirst=true", 'Did you mean "catalog.day_first"'),
        ("head=tuker", 'Did you mean "tucker"'),
        ("recipe=fintune", 'Did you mean "finetune"'),
        ("features.name=os.system", "no part called"),
        ("trainer.max_epochs=many", "trainer.max_epochs cannot be 'many'"),
        ("trainer.batch_size=0", "at least 1"),
        ("loss.kind=log", "one_against_all"),
        ("loss=3", "loss holds further settings"),
        ("head.rank=2,3", "several runs"),
        ("catalog.drop=é é", "inner quotes"),
        ("seed=-1", "seed must be"),
    ],
)
def test_a_wrong_setting_gets_one_message_with_the_fix(override, message):
    with pytest.raises(TremoraError, match=message):
        _ = Invocation("finetune", overrides=[override]).recipe


def test_a_setting_that_no_part_uses_gets_a_notice(caplog):
    planned_config(overrides=["recipe=shape_forest", "head=cp"])
    assert "head settings have no effect" in caplog.text


def test_a_sweep_expands_and_a_list_does_not():
    assert sweep(["recipe=a,b", "head.rank=[2,3]"]) == {
        "a": ["recipe=a", "head.rank=[2,3]"],
        "b": ["recipe=b", "head.rank=[2,3]"],
    }


def test_a_users_own_config_folder_adds_recipes(tmp_path):
    folder = tmp_path / "mes réglages, [2]"
    (folder / "recipe").mkdir(parents=True)
    text = "# @package _global_\ndefaults:\n  - finetune\nloss:\n  C: ${seed}\n"
    (folder / "recipe" / "ours.yaml").write_text(text)
    recipe = Invocation("ours", config_dir=folder, seed=9).recipe
    assert (recipe.name, recipe.members["main"].classifier["loss"]["C"]) == ("ours", 9)


@pytest.mark.parametrize("words", [[], ["seed=1"]])
def test_text_in_a_kept_config_is_never_interpolated(words):
    texts = ["${oc.env:HOME}", "a\\${seed}", "\\\\${", "b\\", "???"]
    assert Invocation(config={"catalog": {"drop": texts}}, overrides=words).config["catalog"]["drop"] == texts


def test_a_word_changes_its_own_key_whatever_stood_there():
    words = ["members.mel.preprocess.window_s=7", "trainer.callbacks=[{_target_:a.B}]", "~trainer.patience"]
    config = Invocation(overrides=words).config
    assert (config["members"]["mel"]["preprocess"], config["preprocess"]["window_s"]) == (
        {"window_s": 7},
        "auto",
    )
    assert config["trainer"]["callbacks"] == [{"_target_": "a.B"}] and "patience" not in config["trainer"]


def test_composing_leaves_a_callers_own_hydra_alone(tmp_path):
    (tmp_path / "theirs.yaml").write_text("answer: 42")
    with hydra.initialize_config_dir(str(tmp_path), version_base="1.3"):
        Invocation(overrides=["seed=1", "head=tt"])
        assert hydra.compose("theirs").answer == 42


def test_a_config_of_one_section_takes_the_rest_from_the_defaults():
    members = Invocation(config={"preprocess": {"window_s": 45}}).recipe.members
    assert {member.preprocess.window_s for member in members.values()} == {45}


def test_naming_another_part_drops_the_defaults_that_a_file_wrote_out_and_no_more():
    words = ["classifier.name=logistic"]
    assert Invocation("finetune", overrides=words).recipe.members["main"].classifier["max_iter"] == 1000
    with pytest.raises(TremoraError, match=r"classifier\.start"):
        _ = Invocation("finetune", overrides=[*words, "classifier.start=machine"]).recipe


def test_the_root_file_holds_the_same_defaults_as_the_classes():
    root = root_settings()
    classes = {**parameters(NetworkSettings), **parameters(DeepFeatures), **parameters(Recipe)}
    for key in ("spectrogram", "backbone", "pooling", "head", "loss", "augment", "calibration", "decision"):
        # Without it a backbone is as in models that were stored before it existed.
        differs = {"normalize": "auto"} if key == "backbone" else {}
        assert root[key] == settings_of(classes[key]()) | differs
    member = settings_of(MemberRecipe())
    assert all(root[key] == member[key] for key in member.keys() - {"features", "reduce", "classifier"})
    for key, place in SECTIONS.items():
        differs = CORRECTIONS if key == "recordings" else {}
        assert root[key] == settings_of(pkgutil.resolve_name(f"tremora.{place}")()) | differs
