"""Recipes: as people write them, and as they get them wrong."""

import re
from collections import Counter
from itertools import product
from pathlib import Path

import pytest

from apex_composer.errors import UserError
from apex_composer.runs.recipe.keys import Recipe
from apex_composer.runs.recipe.loading import Draft, override_layer, read_draft
from apex_composer.runs.recipe.merging import dotted_keys
from apex_composer.runs.recipe.timeline import Timeline
from apex_composer.runs.recipe.yaml_files import parse_yaml, to_yaml
from apex_composer.runs.start import find_start, resolve

TEXT = """\
out_dir: runs/früh
model: {name_or_path: some/model}
data:
  path: shards
max_duration: 10_000ba
global_train_batch_size: 1_024
optimizer: {lr: 1e-4}
method: {name: apex, k: 0.25, stages: 4}
"""


@pytest.fixture
def recipe(tmp_path):
    def load(*overrides, text=TEXT):
        path = tmp_path / "recipe.yaml"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return read_draft(path, overrides).recipe()

    return load


def test_keys_that_are_left_out_have_the_documented_defaults(recipe):
    loaded = recipe()
    assert (loaded.global_train_batch_size, loaded.out_dir) == (1024, "runs/früh")
    assert loaded.optimizer.model_dump() == {
        "name": "adamw",
        "embedding_lr_scale": 1,
        "lr": 0.0001,
        "betas": [0.9, 0.95],
        "eps": 1e-8,
        "weight_decay": 0,
        "clipping_threshold": 1,
    }
    assert loaded.scheduler.model_dump() == {"name": "linear", "t_warmup": "auto", "alpha_f": 0}


@pytest.mark.parametrize(
    "saved",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("\n", "  \n\n").encode(),
        f"---\n# note\n{TEXT.strip()}".encode(),
    ],
    ids=["bom", "utf-16", "crlf", "blanks", "no-last-newline"],
)
def test_how_the_file_was_saved_changes_nothing(recipe, saved):
    assert recipe(text=saved) == recipe()


def test_overrides_win_and_paths_stay_text(recipe):
    loaded = recipe("optimizer.lr=3e-5", "out_dir=2025", "data.path=a#b: c", "skip_batches=[3, 4]")
    assert (loaded.optimizer.lr, loaded.out_dir, loaded.data.path) == (3e-5, "2025", "a#b: c")
    assert loaded.skip_batches == [3, 4]


def test_another_method_drops_the_keys_of_the_first(recipe):
    assert recipe("method.name=full").method.model_dump() == {"name": "full"}


def test_boundaries_displace_an_earlier_number_of_stages(recipe):
    method = recipe("method.boundaries=[5ba]").method
    assert (method.stages, method.boundaries) == (None, ["5ba"])


def test_a_recipe_extends_a_file_beside_it(recipe, tmp_path):
    (tmp_path / "base.yaml").write_text(TEXT)
    loaded = recipe(text="extends: base.yaml\nmethod: {k: 0.125}")
    assert (loaded.method.k, loaded.method.stages, loaded.optimizer.lr) == (0.125, 4, 1e-4)


def test_the_papers_twins_differ_in_the_method_and_the_folder_alone():
    apex, full = (read_draft(f"tinyllama-{name}").recipe().model_dump() for name in ("apex", "full"))
    assert {key for key in apex if apex[key] != full[key]} == {"method", "out_dir"}


def test_a_resume_takes_omitted_keys_from_the_stored_config(recipe, tmp_path):
    stored = recipe("optimizer.eps=1e-3", "scheduler.name=cosine").model_dump()
    resumed = read_draft(tmp_path / "recipe.yaml").recipe(stored)
    assert (resumed.optimizer.eps, resumed.scheduler.name) == (1e-3, "cosine")


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("optimizer.learning_rate=1", "unknown key `optimizer.learning_rate`. Did you mean `optimizer.lr`?"),
        ("sed=1", "unknown key `sed`. Did you mean `seed`?"),
        ("lr=1", "Did you mean `optimizer.lr`?"),
        ("loggers.wand={}", "Did you mean `loggers.wandb`?"),
        ("data.watch.old={path: a, pth: b}", "unknown key `data.watch.old.pth`"),
        ("scheduler.t_decay=1ba", "It belongs to `scheduler.name: wsd`"),
        ("method.k=18.75", "`method.k` is 18.75, but must be a share from 0 to 0.5"),
        ("method.k=-0.1", "must be a share from 0 to 0.5"),
        ("method.name=apx", '`method.name` is "apx", but must be one of'),
        ("method=full", '`method` is "full", but must hold keys of its own'),
        ("max_duration=10Btok", "such as 100ba"),
        ("max_duration=60", "such as 100ba"),
        ("max_duration=0ba", "above zero"),
        ("global_train_batch_size=true", "must be a valid integer"),
        ("optimizer.lr=.nan", "`optimizer.lr` is NaN"),
        ("out_dir=s3://bucket/run", "`save_folder` copies"),
        ("seed", "Write key=value"),
    ],
)
def test_a_bad_override_is_named_with_its_remedy(recipe, override, message):
    with pytest.raises(UserError, match=re.escape(message)):
        recipe(override)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TEXT + "out_dir: again\n", 'recipe.yaml, line 9: found duplicate key "out_dir"'),
        (TEXT + "\tseed: 1\n", "recipe.yaml, line 9: not valid YAML"),
        (TEXT + "optimizer.eps: 1\n", "dots are for the command line"),
        (TEXT.replace("max_duration: 10_000ba\n", ""), "recipe.yaml: `max_duration` is missing"),
        (TEXT.replace("stages: 4", "stages: 4, boundaries: [1ba]"), "not both"),
        (TEXT.encode("latin-1"), "Save it as UTF-8"),
        ("", "expected lines of `key: value`"),
        ("extends: recipe.yaml", "extends itself"),
        ("extends: nowhere.yaml", "no such recipe"),
    ],
)
def test_a_bad_file_is_named_with_its_remedy(recipe, text, message):
    with pytest.raises(UserError, match=re.escape(message)):
        recipe(text=text)


def test_every_key_is_in_the_docs():
    docs = "".join(page.read_text() for page in (Path(__file__).parents[2] / "docs").glob("*.md"))
    undocumented = {
        key for key in dotted_keys(Recipe) if not re.search(rf"[`. ]{key.rpartition('.')[2]}[`:.]", docs)
    }
    assert not undocumented


ODD_VALUES = [
    *("null", "0", "-1", "true", "1e308", "9" * 400, "x", "''", '"a\\0b"', '"\\ud800"', "x" * 300),
    *(
        "[]",
        "[[]]",
        "[null]",
        "{}",
        "{1: 2}",
        "{null: x}",
        "{[a]: 1}",
        "{{a: 1}: 1}",
        "{name: [a]}",
        "{name: {}}",
    ),
    *("{a: {b: {c: 1}}}", "{a: {path: p, b: 1}}", "!!set {a}", "!!binary YQ==", "!!bool x", "!!omap [a: 1]"),
    *("1e999999999ba", "9e18ep", "9" * 400 + "h", "1000000000000"),
]


def test_no_override_crashes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("recipe.yaml").write_text(TEXT)
    base = read_draft("recipe.yaml").layers
    named = [f"data.{key}" for key in ("mix.x", "mix.x.weights", "mix.x.weights.de", "watch.x.weights.de")]
    keys = [
        *dict.fromkeys(dotted_keys(Recipe)),
        *named,
        "extends",
        "seed.a",
        "method.name.a",
        "a." * 2000 + "a",
    ]
    outcomes = Counter()
    for value, key in product(ODD_VALUES, keys):
        try:
            start = find_start(resolve(Draft((*base, override_layer(f"{key}={value}")))), fetch=False)
            Timeline(start.recipe, 32, 4096).check()
            parse_yaml(to_yaml({"model": start.recipe.model.model_dump()}), "stored")
            outcomes["taken"] += 1
        except UserError:
            outcomes["refused"] += 1
    assert outcomes["refused"] > outcomes["taken"] > len(keys) / 2


def doubling(first, times, form):
    return "".join(
        [
            f"a0: &a0 {first}\n",
            *(f"a{n + 1}: &a{n + 1} {form}\n".replace("@", f"*a{n}") for n in range(times)),
        ]
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (doubling("[x]", 60, "[@, @, @]"), "line 17: a recipe may have 10,000 values"),
        (doubling("{k: v}", 60, "{<<: [@, @, @]}"), "10,000 values"),
        (doubling("x" * 20_000, 9, "[@, @]"), "1,048,576 characters"),
        (doubling("[x]", 60, "[@]"), "line 28: a recipe may be nested 20 levels"),
        ("prompts: " + "[" * 100_000, "line 9: a recipe may be nested 20 levels"),
        ("loggers: &a {wandb: *a}", "`*a` lies inside"),
        ("#" * 2**20, "1,048,576 bytes"),
    ],
    ids=["aliases", "merges", "long text", "deep aliases", "brackets", "loop", "size"],
)
def test_a_recipe_past_the_limits_is_refused(recipe, text, message):
    with pytest.raises(UserError, match=re.escape(message)):
        recipe(text=TEXT + text)


def test_aliases_within_the_limits_are_read(recipe):
    loaded = recipe(text=TEXT + "loggers: {wandb: &own {name: &name a}, mlflow: *own}\nprompts: [*name, b]")
    assert (loaded.loggers.mlflow, loaded.prompts) == ({"name": "a"}, ["a", "b"])


def test_an_endless_file_and_a_long_chain_are_refused(recipe, tmp_path):
    with pytest.raises(UserError, match="1,048,576 bytes"):
        read_draft("/dev/zero")
    for number in range(30):
        (tmp_path / f"{number}.yaml").write_text(f"extends: {number + 1}.yaml")
    with pytest.raises(UserError, match="more than 20 recipes"):
        recipe(text="extends: 0.yaml")
