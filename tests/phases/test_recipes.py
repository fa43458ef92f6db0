"""What a recipe's phases mean: their keys, their schedule and their stages."""

import pytest

from apex_composer.errors import UserError
from apex_composer.runs.recipe.course import PhaseTimeline, Unplaced, lay_out
from apex_composer.runs.recipe.loading import read_draft
from apex_composer.runs.recipe.phases import read_phases
from apex_composer.runs.recipe.timeline import Timeline
from tests.phases.projects import phases

RECIPE = """
out_dir: runs/german
save_folder: s3://bucket/german/
model: {name_or_path: extended, config_overrides: {rope_theta: 1e4, attention_dropout: 0.1}}
data: {path: shards, weights: {web: 3, good: 1}, mix: {own: {path: own-shards, proportion: 0.2}}}
global_train_batch_size: 10
optimizer: {lr: 1.0}
benchmarks: {suite: pretrain}
phases:
  - {name: embeddings, max_duration: 10ba, train_only: [embeddings]}
  - {name: main, max_duration: 70ba}
  - {name: anneal, max_duration: 20ba, data: {weights: {good: 9}}}
  - {name: long, max_duration: 9ba, model: {config_overrides: {rope_theta: 5e6}}, scheduler: {name: cosine}}
  - {name: chat, max_duration: 2ba, data: {path: chats, mix: {}}}
"""


@pytest.fixture
def read(tmp_path):
    (tmp_path / "r.yaml").write_text(RECIPE)
    return lambda *overrides: read_phases(read_draft(tmp_path / "r.yaml", overrides))


def test_a_phase_is_the_recipe_with_its_keys_laid_over_it(read):
    embeddings, main, anneal, long, chat = (phase.recipe() for phase in read())
    assert (main.out_dir, main.save_folder) == ("runs/german/main", "s3://bucket/german/main")
    assert (embeddings.method.name, main.method.name, main.train_only) == ("full", "apex", [])
    assert anneal.data.weights == {"web": 3, "good": 9} and long.data == main.data
    assert (chat.data.path, chat.data.weights, chat.data.mix) == ("chats", {}, {})
    assert main.model.config_overrides["rope_theta"] == 1e4
    assert chat.model.config_overrides == {"rope_theta": 5e6, "attention_dropout": 0.1}
    assert [each.scheduler.name for each in (anneal, long, chat)] == ["linear", "cosine", "cosine"]
    assert long.benchmarks is None and chat.benchmarks.suite == "pretrain"


def test_an_override_reaches_a_phase_by_its_name(read):
    found = read("phases.anneal.max_duration=5ba", "phases.chat.data.path=2025", "phases.long=null")
    assert [phase.name for phase in found] == ["embeddings", "main", "anneal", "chat"]
    assert (found[2].recipe().max_duration, found[3].recipe().data.path) == ("5ba", "2025")
    assert read("phases=null", "max_duration=1ba") == []


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("phases.aneal.seed=1", "no phase `aneal`. The recipe has: embeddings, main"),
        ("phases.chat.optimizer.learning_rate=1", "command line, phase `chat`: unknown key.*`optimizer.lr`"),
        ("phases.chat.seed=1", "phase `chat`: `seed` holds for all phases"),
        ("phases.chat.model.name_or_path=a", "`model.name_or_path` holds for all phases"),
        ("phases.chat.data=3", "phase `chat`: `data` is 3, but must hold keys"),
        ("phases.chat=3", "must hold keys of its own"),
        ("phases.embeddings.method.name=lora", "`lora` trains the layers. Use `method.name: full`"),
        ("phases.main.train_only=[norms]", "must be 'embeddings'"),
        ("max_duration=5ba", "each phase has its own `max_duration`"),
        ("phases=[]", "must be a list"),
        ("phases=[main]", "phase 1 needs a `name`"),
        ("phases=[{name: a}]", "phase `a`: `max_duration` is missing"),
        (phases(("../a", 1)), "cannot name a phase's folder"),
        (phases(("hf", 1)), "cannot name a phase's folder"),
        (phases(("a", 1), ("A", 1)), "two phases are named `A`"),
        ("phase=[]", "Did you mean `phases`"),
    ],
)
def test_a_wrong_phase_is_refused_by_name(read, override, message):
    with pytest.raises(UserError, match=message):
        read(override)


def laid_out(drafts, begun=()):
    """Return the courses, and the rate of each batch after those that have begun. A row has 10 tokens."""
    ahead = [Unplaced(each.name, each.has_scheduler, Timeline(each.recipe(), 10, 1000)) for each in drafts]
    courses = lay_out(begun, ahead[len(begun) :], 0)
    rates = []
    for course in courses[len(begun) :]:
        timeline = PhaseTimeline(course.recipe, 10, 1000, found_rate=1.0, course=course)
        rates += map(timeline.lr, range(course.begin + 1, course.end + 1))
    return courses, rates


def test_the_schedule_and_the_stages_run_through_the_phases_that_share_them(read):
    courses, rates = laid_out(read("scheduler.t_warmup=20ba", "phases.long.scheduler.t_warmup=1ba"))
    assert rates[:100] == pytest.approx([n / 20 for n in range(1, 21)] + [1 - n / 80 for n in range(80)])
    assert rates[100:102] == [1, 1] and rates[106] == pytest.approx(0.5)
    edges = [[], [10, 40, 70, 100], [10, 40, 70, 100], [100, 104, 108, 111], [100, 104, 108, 111]]
    assert [course.stage_edges for course in courses] == edges
    assert [bool(course.assess_rows) for course in courses] == [False, True, False, False, False]


def test_auto_finds_a_rate_again_where_a_schedule_begins_or_other_parameters_train(read):
    courses, _ = laid_out(read("optimizer.lr=auto", "phases.chat.optimizer.name=muon"))
    assert [course.keeps_rate for course in courses] == [False, False, True, False, False]


def test_a_time_in_tokens_counts_each_phases_own_batches(read):
    listed = phases(("small", 10), ("large", 10, {"global_train_batch_size": 40}))
    courses, _ = laid_out(read(listed, "scheduler={name: wsd, t_warmup: 1800tok, t_decay: 2000tok}"))
    assert courses[0].schedule == [0, 12, 15, 20, 20]  # 10 batches of 100 tokens, and then batches of 400


def test_a_change_to_a_later_phase_stretches_what_is_left_and_an_added_phase_begins_anew(read):
    keys = ("scheduler.t_warmup=0ba", "method.stages=4")
    begun, _ = laid_out(read(*keys, phases(("a", 4), ("b", 4))))
    courses, rates = laid_out(read(*keys, phases(("a", 4), ("b", 8))), begun[:1])
    assert rates == pytest.approx([0.5 * (1 - n / 8) for n in range(8)])
    assert courses[1].stage_edges == [0, 2, 4, 8, 12]

    courses, rates = laid_out(read(*keys, phases(("a", 4), ("b", 4), ("c", 4))), begun)
    assert rates == pytest.approx([1, 0.75, 0.5, 0.25]) and courses[2].stage_edges == [8, 9, 10, 11, 12]


def test_times_that_do_not_fit_their_phases_are_refused(read):
    with pytest.raises(UserError, match=r"Phase `long`: .* more than the 11 batches of `long` and `chat`"):
        laid_out(read("phases.long.scheduler.t_warmup=12ba"))


def test_the_record_of_a_phase_holds_no_secret(read):
    drafts = read(
        "phases.chat.data.path=https://me:hush@example.org/chats?sig=hush",
        "phases.main.data.watch.old.path=https://example.org/old?token=hush",
        "phases.main.loggers.wandb.init_kwargs.anything=hush",
    )
    courses, _ = laid_out(drafts)
    stored = str([course.record() for course in courses])
    assert str(courses).count("hush") == 4 and "example.org/chats" in stored and "hush" not in stored
