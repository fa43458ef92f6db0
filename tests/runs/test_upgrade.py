"""What is worked out for runs that earlier releases stored."""

from pathlib import Path

import pytest

from apex_composer.runs.recipe.keys import Recipe
from apex_composer.runs.upgrade import with_tracker_names

# As the release that wrote run folder 4 computes them.
TRACKER_IDS = {
    "apex": "4eb97f266870dac9",
    "full": "e433dcaf1c6331bf",
    "lora": "5c1182acb936cd93",
    "relora": "856d17536e5dec77",
    "s2ft": "01664042c35af232",
    "act_regu": "a44932b3c9f9158a",
}


@pytest.mark.parametrize("method", TRACKER_IDS)
def test_an_old_run_keeps_its_id_in_the_trackers_when_recipes_gain_keys(method):
    recipe = Recipe(
        out_dir="/runs/a",
        model={"name_or_path": "base"},
        data={"path": "s"},
        max_duration="1ba",
        global_train_batch_size=1,
        method={"name": method},
    )
    assert with_tracker_names({"id": None}, Path("/runs/a"), recipe)["id"] == TRACKER_IDS[method]
