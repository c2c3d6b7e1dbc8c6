"""A `Config` knows which settings the user gave, and is otherwise a plain frozen dataclass."""

import copy
import dataclasses
import pickle

import pytest

from mocsa_jax import Config
from mocsa_jax.config import is_given


@pytest.mark.parametrize(
    "through", [copy.copy, copy.deepcopy, lambda c: pickle.loads(pickle.dumps(c))]
)
def test_a_setting_counts_as_given_even_at_its_default(through):
    config = through(Config(parents=20))
    assert is_given(config, "parents") and not is_given(config, "crossovers", "generations")
    assert config == Config(parents=20) != Config() and hash(config) == hash(Config(parents=20))
    assert repr(config) == repr(Config())


def test_a_copy_that_names_everything_gives_only_what_differs():
    changed = dataclasses.replace(Config(), bank_size=20)
    for config in (changed, Config(**dataclasses.asdict(changed))):
        assert is_given(config, "bank_size") and not is_given(config, "parents", "generations")


def test_settings_that_no_plan_changes_are_equal_however_they_came():
    assert Config(cutoff_decay=0.983, scouts=True) == Config()
    assert Config(bank_size=20) == dataclasses.replace(Config(bank_size=30), bank_size=20)


def test_a_copy_keeps_what_was_given_and_adds_what_it_is_asked_for():
    copied = dataclasses.replace(Config.paper(generations=300), parents=20)
    for config in (copied, Config(**dataclasses.asdict(copied))):
        assert is_given(config, "generations") and is_given(config, "parents")
        assert not is_given(config, "crossovers", "bank_size")


def test_a_file_with_every_setting_gives_only_what_differs():
    settings = {name: value for name, value in vars(Config()).items() if name[0] != "_"}
    assert Config(**settings | {"bank_size": 20}) == Config(bank_size=20)
    del settings["width"]  # As a release that had none wrote it.
    assert Config(**settings | {"bank_size": 20}) == Config(bank_size=20)


@pytest.mark.parametrize("width", [0, -4, 2.5, "256", True, float("inf"), [256]])
def test_a_width_that_is_no_positive_integer_is_refused_by_name(width):
    with pytest.raises((TypeError, ValueError), match="width must be"):
        Config(width=width)


def test_it_is_frozen_and_takes_known_keywords_only():
    with pytest.raises(dataclasses.FrozenInstanceError):
        Config().parents = 3
    with pytest.raises(TypeError, match=r"'bank_sze'\. Did you mean 'bank_size'"):
        Config(bank_sze=3)
    with pytest.raises(TypeError, match="positional"):
        Config(300)


def test_a_dataclass_that_extends_it_is_checked_too():
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Study(Config):
        label: str = ""

    assert is_given(Study(label="a", parents=4), "parents")
    with pytest.raises(ValueError, match="bank_size must be"):
        Study(bank_size=1)
