"""Every setting is read, or the user who gives it is told that it has no effect."""

import dataclasses
import json
import sys

import pytest

import tremora
from tremora.api.invocation import Invocation
from tremora.config.build import parameters
from tremora.config.groups import CONF
from tremora.config.registry import part_class
from tremora.data.simulate import simulate_catalog
from tremora.model.recipe import Calibration, Decision, MemberRecipe, SelfTraining
from tremora.nn.settings import TrainerSettings

RECIPES = sorted(file.stem for file in (CONF / "recipe").glob("*.yaml"))
BOOKKEEPING = (
    *(
        "/config/",
        "/unused.py",
        "/ranks.py",
        "/readme.py",
        "/storage.py",
        "dataclasses.py",
        "copy.py",
        "<string>",
    ),
    *(":__post_init__", ":__str__", ":check_setting", ":_check_settings", ":from_config", ":get_params"),
    *(":unused_settings", ":fitted_to"),
)
"""Code that checks, copies or stores a setting without acting on it."""


def say_unused(call):
    _ = call.settings("trainer"), call.recipe
    call.settle(sound=False)


def settings(cls, values, prefix=""):
    """Yield the dotted key, class, attribute and value of each setting."""
    for name, value in values.items():
        hint = parameters(cls).get(name)
        if cls is MemberRecipe and name in ("features", "reduce", "classifier"):
            yield from settings(part_class(name, value["name"]), value, f"{prefix}{name}.") if value else ()
        elif dataclasses.is_dataclass(hint):
            shared = cls is not MemberRecipe and name != "prefer"
            yield from settings(hint, value, f"{name}." if shared else f"{prefix}{name}.")
        elif hint is not None:
            yield prefix + name, cls, name, value


def all_settings(call):
    as_plain = dataclasses.asdict
    for name, member in call.recipe.members.items():
        yield from settings(MemberRecipe, as_plain(member), "" if name == "main" else f"members.{name}.")
    for cls, key in ((Calibration, "calibration"), (Decision, "decision"), (SelfTraining, "self_training")):
        yield from settings(cls, as_plain(getattr(call.recipe, key)), f"{key}.")
    yield from settings(TrainerSettings, as_plain(call.settings("trainer")), "trainer.")


def watch(classes, monkeypatch):
    """Return the set that collects (class, attribute) for each setting that is read in earnest."""
    read = set()

    def watched(cls):
        names = set(parameters(cls))

        def get(self, name):
            if name in names:
                frame = sys._getframe(1)
                while frame.f_code.co_name.startswith("<"):
                    frame = frame.f_back
                if frame.f_code.co_name == "get_params" and frame.f_back.f_code.co_name == "fit":
                    frame = frame.f_back
                if not any(w in f"{frame.f_code.co_filename}:{frame.f_code.co_name}" for w in BOOKKEEPING):
                    read.add((cls, name))
            return object.__getattribute__(self, name)

        return get

    for cls in classes:
        monkeypatch.setattr(cls, "__getattribute__", watched(cls), raising=False)
    return read


@pytest.fixture(scope="module")
def few(tmp_path_factory):
    return simulate_catalog(tmp_path_factory.mktemp("few"), 6, classes=("LP", "VT"), sampling_rate=25)


@pytest.mark.slow
@pytest.mark.parametrize("recipe", sorted(set(RECIPES) - {"encoder", "birdnet"}))  # those need a user's file
def test_each_setting_of_a_recipe_is_read_or_gets_a_notice(recipe, few, tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("TREMORA_CACHE", str(tmp_path))  # so that the features are computed
    quick = ["backbone.weights=random", "calibration.folds=2", "trainer.max_epochs=1"]
    quick += ["trainer.validation_share=0.2", "classifier.calibrate_on=probe"] * (recipe == "finetune")
    quick += ["spectrogram.height=32", "spectrogram.width=32"] * (recipe == "deep_linear")
    quick += ["classifier.max_iter=2", "classifier.tol=0.3", "classifier.C=0.01"] * (
        recipe in ("stum", "spm", "imagenet")
    )
    quick += ["copies.per_event=1"] * (recipe in ("default", "sound", "finetune"))
    known = list(all_settings(Invocation(recipe, overrides=quick)))
    with monkeypatch.context() as patch:
        read = watch({cls for _, cls, _, _ in known}, patch)
        tremora.train(few, recipe, overrides=quick, output=tmp_path / "model").predict(few)
    unread = {key: value for key, cls, name, value in known if (cls, name) not in read}
    # Kernel ridge draws at random only beyond thousands of rows.
    unread = {key: value for key, value in unread.items() if not key.endswith("classifier.random_state")}
    assert len(read) > 25 and unread
    caplog.clear()
    words = [f"{key}={json.dumps(value)}" for key, value in unread.items()]
    say_unused(Invocation(recipe, overrides=[*quick, *words]))
    assert [key for key in unread if f"{key} " not in caplog.text.replace(",", " ")] == []


@pytest.mark.parametrize(
    ("recipe", "word", "notice"),
    [
        ("finetune", "scale=global", "scale has no effect"),
        ("finetune", "fusion=features", "fusion has no effect"),
        ("deep_svm", "backbone.learning_rate=0.1", "the backbone is not trained"),
        ("deep_svm", "trainer.max_epochs=3", "trains no network"),
        ("deep_linear", "classifier.gamma=2", "the kernel is linear"),
        ("finetune", "max_per_class=9", None),
        ("finetune", "backbone=resnet50", None),
        ("shape_svm", "classifier.gamma=2", None),
    ],
)
def test_a_notice_comes_from_a_word_or_a_file(recipe, word, notice, caplog):
    kept = Invocation(recipe, overrides=[word]).resolved()
    for call in (Invocation(recipe, overrides=[word]), Invocation(config=kept)):
        caplog.clear()
        say_unused(call)
        assert notice in caplog.text if notice else not caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("recipe", RECIPES)
def test_a_recipe_and_its_kept_config_give_no_notice(recipe, caplog):
    say_unused(Invocation(config=Invocation(recipe).resolved()))
    assert not caplog.text
