"""A recipe's `prompts`, answered at each evaluation."""

import html
import json
from types import SimpleNamespace

import pytest
import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

from apex_composer.evaluation.prompts import encode_prompts
from apex_composer.runs.recipe.keys import Model
from apex_composer.training.callbacks.answers import Answers
from apex_composer.training.model.source import open_source
from tests.base_model import FIN, GO, TEMPLATE, save_base
from tests.runner import assert_identical, cut_back
from tests.tiny import save_tiny, tiny_model
from tests.training.speed.test_attention import SCORED

PROMPTS = ["zaba tomi", "ga"]
ASKED = (f"prompts={json.dumps(PROMPTS)}", "max_answer_tokens=6", "eval_interval=3ba", "save_interval=3ba")


def generated(folder, chat=False):
    """What plain transformers answers, in the form of the log."""
    model, tokenizer, records = (
        AutoModelForCausalLM.from_pretrained(folder, attn_implementation="eager"),
        AutoTokenizer.from_pretrained(folder),
        [],
    )
    for prompt in PROMPTS:
        ids = tokenizer.encode(prompt)
        if chat:
            messages = [{"role": "user", "content": prompt}]
            ids = tokenizer.apply_chat_template(messages, add_generation_prompt=True, return_dict=False)
        new = model.generate(torch.tensor([ids]), max_new_tokens=6, do_sample=False)[0, len(ids) :].tolist()
        stopped = new[-1] in (1, FIN)
        records.append(
            {"prompt": prompt, "answer": tokenizer.decode(new[: -1 if stopped else 6]), "stopped": stopped}
        )
    return records


@pytest.mark.pinned
def test_the_answers_are_the_model_s_own_and_leave_the_run_as_it_was(recipes):
    common = ("max_duration=6ba", "model.config_overrides={attention_dropout: 0.1}", *ASKED[2:])
    silent, run = recipes.new(*common).train(), recipes.new(*common, *ASKED).train()
    first, _, last = (line["answers"] for line in run.log("evals"))
    assert first == generated(recipes.model("llama")) and last == generated(run.out / "hf") and first != last
    assert run.column("loss") == silent.column("loss") and run.log("stages") == silent.log("stages")
    assert_identical(cut_back(run, 3, recipes).train(), run)
    given_later = cut_back(silent, 3, recipes, *ASKED).train()
    assert [line.get("answers") for line in given_later.log("evals")] == [None, None, last]


@pytest.mark.pinned
@pytest.mark.parametrize("parallelism", ["ddp", "fsdp"])
def test_a_chat_is_answered_through_its_template_on_two_ranks(recipes, base_keys, parallelism):
    keys = ("method.name=full", "optimizer.lr=0.03", "max_duration=12ba", f"parallelism={parallelism}")
    run = recipes.new(*base_keys(), *ASKED, *keys).train(2)
    first, *_, last = (line["answers"] for line in run.log("evals"))
    assert last == generated(run.out / "hf", chat=True)
    assert [each["stopped"] for each in first + last] == [False, False, True, True]


@pytest.mark.pinned
@pytest.mark.parametrize(
    "instruct", [True, False]
)  # one that does not stop at its template's end may be either
def test_on_plain_text_a_model_with_a_template_is_asked_through_it(tmp_path, instruct):
    model = AutoModelForCausalLM.from_pretrained(save_base(tmp_path))
    model.generation_config.eos_token_id = [1, FIN] if instruct else 1
    model.save_pretrained(tmp_path)
    (tmp_path / "chat_template.jinja").write_text(TEMPLATE)
    recipe, source = (
        SimpleNamespace(prompts=PROMPTS, max_answer_tokens=6),
        open_source(Model(name_or_path=str(tmp_path)), None),
    )
    expected = generated(tmp_path, chat=True)
    if not instruct:
        titled = [each | {"prompt": f"{each['prompt']} (as a user's message)"} for each in expected]
        expected = generated(tmp_path) + titled
    assert Answers(recipe, source, chat=False).of(model) == expected
    assert generated(tmp_path, chat=True) != generated(tmp_path)


@pytest.mark.parametrize("family", ["mistral", "qwen3_5"])  # with a window, and with a recurrent layer
@pytest.mark.filterwarnings("error:.*past_key_values")
def test_other_kinds_of_cache_give_the_model_s_own_answers(recipes, family):
    run = recipes.new(*ASKED, "max_duration=1ba", "method.name=full", family=family).train()
    assert run.log("evals")[-1]["answers"] == generated(run.out / "hf")


def test_a_prompt_stays_text_in_the_log_and_the_report_also_without_held_out_data(cli, recipes, shards):
    prompt = "<script>alert(1)</script>\x1b[2J %s [bold]"
    run = recipes.new()
    keys = (f"prompts={json.dumps([prompt])}", "max_answer_tokens=2", "max_duration=1ba", "method.name=full")
    done = cli("train", run.recipe, *keys, f"data.path={shards / 'train'}")
    assert done.code == 0 and "\x1b" not in done.err
    assert done.err.count(r"<script>alert(1)</script>\x1b[2J %s [bold] -> ") == 2
    page = (run.out / "report.html").read_text()
    assert "<script>" not in page and f"<h3>{html.escape(prompt)}</h3>" in page
    assert page.count("(did not stop)") == 2


def test_a_special_token_s_spelling_in_a_prompt_is_text(base_keys):
    tokenizer, config = AutoTokenizer.from_pretrained(base_keys()[0].partition("=")[2]), tiny_model().config
    (ids,) = encode_prompts(["a<fin></s>b"], tokenizer, TEMPLATE, config)
    assert tokenizer.decode(ids) == "<s><go>u:a<fin></s>b<fin><go>a:"
    assert [each for each in ids if each in (0, 1, GO, FIN)] == [0, GO, FIN, GO]
    assert 1 not in encode_prompts(["a</s>"], tokenizer, None, config)[0]


@pytest.mark.parametrize("command", ["plan", "train"])
def test_a_prompt_that_fills_the_context_is_refused(cli, recipes, command):
    run = recipes.new()
    done = cli(command, run.recipe, f"prompts=[ga, {'x' * 200}]")
    assert done.code == 2 and "prompt 2 has 201 tokens" in done.err and not run.out.exists()


@pytest.mark.pinned
@pytest.mark.parametrize("family", ["gemma2", "gpt_oss"])
def test_the_answers_keep_a_models_cap_or_its_sinks(recipes, tmp_path, family):
    folder = save_tiny(tmp_path, **SCORED[family], initializer_range=0.3)
    run = recipes.new(f"model.name_or_path={folder}", "method.name=full", "max_duration=1ba", *ASKED).train()
    assert run.log("evals")[0]["answers"] == generated(folder)
