"""A recipe and the three Python entry points have the same defaults, and refuse the same settings."""

import inspect

import pytest

from apex_composer import APEX, APEXCallback, apply_apex
from apex_composer.errors import UserError
from apex_composer.runs.recipe.loading import read_draft
from apex_composer.runs.recipe.method_keys import Apex


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"k": 0.6}, "is 0.6, but must be a share from 0 to 0.5"),
        ({"trainable": 2.4}, "is 2.4, but must be a share above 0 and up to 1"),
        ({"lr_scale": 0.0}, "is 0.0, but must be above 0"),
        ({"operator": "none"}, "has no operator and trains every weight"),
        ({"gains": True, "k": 0}, "has `gains`, which are part of the operator, and no operator"),
    ],
)
def test_a_bad_setting_is_refused_in_the_same_words_everywhere(options, message):
    with pytest.raises(UserError, match=message):
        read_draft("cpu", [f"method.{key}={str(value).lower()}" for key, value in options.items()]).recipe()
    for entry in (APEX, APEXCallback, lambda **options: apply_apex(None, **options)):
        with pytest.raises(ValueError, match=message):
            entry(**options)


@pytest.mark.parametrize(("trainable", "k"), [(1.0, 0.1875), (0.5, 0.1875), (0.2, 0.1)])
def test_the_default_k_follows_the_budget_everywhere(trainable, k):
    assert Apex(trainable=trainable).k == k
    assert APEX(trainable=trainable)._settings.k == APEXCallback(trainable=trainable)._settings.k == k


@pytest.mark.parametrize("entry", [APEX, APEXCallback])
def test_k_and_stages_are_positional_and_the_other_arguments_keep_their_names(entry):
    given = inspect.signature(entry).bind(0.25, 2)
    given.apply_defaults()
    unset = dict.fromkeys(("boundaries", "start", "assess_data", "seed", "rewarm"))
    assert given.arguments == {"k": 0.25, "stages": 2, "assess_rows": 256, "options": {}, **unset}
