"""Compiled runs: how many graphs they make, that they equal uncompiled ones, and life without a compiler."""

import logging
import os
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from unittest import mock

import pytest
import torch
import torch._dynamo
import torch._inductor.config

from apex_composer.compat.torch.compiler import compiler_settings
from apex_composer.errors import UserError
from apex_composer.training.attention.choice import Choice
from apex_composer.training.attention.interface import Attention
from apex_composer.training.attention.kernels import TORCH_VARLEN
from apex_composer.training.callbacks.steps import Steps
from apex_composer.training.hardware import Hardware
from apex_composer.training.model.compilation import compile_layers
from tests.data.bench import documents, shards_of
from tests.data.chats import chat_shards, conversations
from tests.gpu.varlen import varlen_on_cpu
from tests.runner import assert_equal_to_rounding, assert_identical
from tests.tiny import random_ids, save_tiny, tiny_model

LONG = pytest.mark.long
CHECKPOINTING, FSDP = "activation_checkpointing=true", "parallelism=fsdp"


@pytest.fixture(scope="module")
def data(tmp_path_factory, model_dir):
    """The recipe's keys for each kind of data."""
    root = tmp_path_factory.mktemp("kinds")
    chats = [turns[: 2 + 2 * (number % 2)] for number, turns in enumerate(conversations(64, words=4))]
    for name in ("chat", "packed"):
        chat_shards(root / name, model_dir, chats, 128, 300, pack=name == "packed")
    text = shards_of(root / "text", model_dir, 128, 300, text=documents(60))
    return {
        "text": (f"data.path={text}",),
        "masked": (f"data.path={text}", "data.mask_documents=true"),
        "chat": (f"data.path={root / 'chat'}",),
        "packed": (f"data.path={root / 'packed'}",),
        "mixed": (f"data.path={text}", f"data.mix={{chat: {{path: {root / 'packed'}, proportion: 0.2}}}}"),
    }


def short(*keys):
    """Three stages and three evaluations, in microbatches of two rows."""
    sizes = "global_train_batch_size=4", "device_train_microbatch_size=2", "device_eval_batch_size=3"
    return *sizes, "max_duration=6ba", "eval_interval=3ba", *keys


@contextmanager
def as_on_a_gpu():
    """Documents and windows go to the operator that a GPU uses, which lies inside the layers' graphs."""

    def choose(hardware, config, layout, device, compiling):
        return Choice(Attention(layout.seq_len, for_documents=TORCH_VARLEN).register(), "varlen")

    with varlen_on_cpu(), mock.patch("apex_composer.training.trainer.choose_attention", choose):
        yield


def compiled_run(run, backend, varlen=True):
    """Train, and count the graphs by the batch that made them. The compiler's trial and the loss come apart."""
    made, now, start = Counter(), [0], Steps.batch_start

    def counting(graph, inputs):
        code = graph.code
        made["trial" if not now[0] else "loss" if "logsumexp" in code else now[0]] += 1
        return torch._dynamo.lookup_backend(backend)(graph, inputs)

    def noting(steps, state, logger):
        now[0] += 1
        start(steps, state, logger)

    with ExitStack() as stack:
        stack.enter_context(mock.patch("torch.compile", partial(torch.compile, backend=counting)))
        stack.enter_context(mock.patch.object(Steps, "batch_start", noting))
        if varlen:
            stack.enter_context(as_on_a_gpu())
        run.changed("compile=true").here()
    return dict(made)


@pytest.mark.parametrize(
    ("kind", "family"),
    [
        ("chat", "llama"),
        ("mixed", "mistral"),
        pytest.param("masked", "qwen3", marks=LONG),
        pytest.param("text", "qwen2", marks=LONG),
        pytest.param("chat", "mistral", marks=LONG),
        pytest.param("packed", "llama-mha", marks=LONG),
        *(
            pytest.param("packed", name, marks=LONG)
            for name in ("gpt_neox", "granite", "ministral3", "olmo2", "phi3")
        ),
    ],
)
def test_one_graph_serves_every_layer_length_stage_and_evaluation(recipes, data, kind, family):
    keys = short(*data[kind])
    run = recipes.new(*keys, family=family)
    assert compiled_run(run, "eager") == {"trial": 1, 1: 1, "loss": 1}
    assert_equal_to_rounding(run, recipes.finished(*keys, family=family))


@LONG
@pytest.mark.parametrize(("kind", "family"), [("mixed", "mistral"), ("chat", "llama-biases")])
def test_one_graph_holds_the_exchange_of_heads_for_every_length(recipes, ranks, data, kind, family):
    keys = short(*data[kind])
    run = recipes.new(*keys, "context_parallel=2", FSDP, CHECKPOINTING, family=family)
    assert ranks.run(compiled_run, run, "aot_eager") == [{"trial": 1, 1: 1, "loss": 1}] * 2
    assert_equal_to_rounding(run, recipes.finished(*keys, family=family))


@LONG
@pytest.mark.parametrize("family", ["gemma3", "smollm3"])
def test_a_family_with_two_kinds_of_layer_has_two_graphs(recipes, data, family):
    keys = short(*data["packed"])
    run = recipes.new(*keys, family=family)
    assert compiled_run(run, "eager") == {"trial": 1, 1: 2, "loss": 1}
    assert_equal_to_rounding(run, recipes.finished(*keys, family=family))


@LONG
def test_where_attention_runs_between_the_graphs_they_too_are_made_once(recipes, data):
    keys = short(*data["packed"])
    run = recipes.new(*keys)
    assert compiled_run(run, "aot_eager", varlen=False).keys() == {"trial", 1, "loss"}
    assert_equal_to_rounding(run, recipes.finished(*keys))


@pytest.mark.parametrize(
    "method",
    [
        pytest.param("{name: apex}", marks=pytest.mark.pinned),
        *(
            pytest.param(method, marks=LONG)
            for method in (
                "{name: lora, trainable: 0.2}",
                "{name: dora, trainable: 0.2}",
                "{name: relora, trainable: 0.2}",
                "{name: s2ft, trainable: 0.1}",
                "{name: act_regu}",
                "{name: apex, k: 0.125, trainable: 0.4, gains: true}",
            )
        ),
    ],
)
def test_each_method_compiles_in_its_first_batch_alone_under_checkpointing(recipes, data, method):
    keys = *short(*data["packed"], CHECKPOINTING), f"method={method}"
    run = recipes.new(*keys)
    made = compiled_run(run, "aot_eager")
    # Frozen embeddings give the first layer a graph of its own.
    is_cut = "dora" in method and torch.__version__ >= "2.8"  # inside peft, at each projection
    assert (made.pop(1) <= 2 or is_cut) and made == {"trial": 1, "loss": 1}
    assert_equal_to_rounding(run, recipes.finished(*keys))


def test_a_compiled_layer_that_is_checkpointed_runs_again_under_the_same_settings():
    model, ids, runs = tiny_model(), random_ids(2), []
    model.gradient_checkpointing_enable({"use_reentrant": False})
    up_proj = model.model.layers[0].mlp.up_proj
    up_proj.register_forward_hook(lambda *_: runs.append(torch._dynamo.config.recompile_limit))
    with mock.patch("torch.compile", lambda function, **options: function):
        compile_layers(model, varying=False)
    with compiler_settings(forgiving=False), ThreadPoolExecutor() as other_thread:  # as a GPU has
        other_thread.submit(model(ids, labels=ids, use_cache=False).loss.backward).result()
    assert runs == [32, 32]


@LONG
def test_selection_by_gradient_cuts_the_graph_but_more_layers_add_none(recipes, data, tmp_path):
    def graphs(layers):
        model = save_tiny(tmp_path / str(layers), num_hidden_layers=layers)
        keys = short(*data["chat"], CHECKPOINTING, "method.selection=gradient", f"model.name_or_path={model}")
        run = recipes.new(*keys)
        made = compiled_run(run, "aot_eager")
        assert_equal_to_rounding(run, recipes.finished(*keys))
        return made

    assert graphs(2) == (made := graphs(4)) and made.keys() == {"trial", 1}


@LONG
@pytest.mark.parametrize(
    ("kind", "backend", "keys"),
    [
        ("chat", "aot_eager", ("parallelism=ddp", CHECKPOINTING)),
        ("masked", "aot_eager", (FSDP,)),
        ("text", "inductor", (FSDP, CHECKPOINTING)),
        ("packed", "inductor", ("parallelism=ddp", CHECKPOINTING)),
    ],
)
def test_two_compiled_ranks_equal_one_uncompiled(recipes, ranks, data, kind, backend, keys):
    common = (*short(*data[kind]), "global_train_batch_size=8")
    run = recipes.new(*common, *keys)
    for made in ranks.Job(compiled_run, run, backend).results(timeout=1500):
        assert made.keys() == {"trial", 1, "loss"} and made[1] <= 1 + (CHECKPOINTING in keys)
    assert_equal_to_rounding(run, recipes.finished(*common))


def without_compiler(run, cache, ranks_without=("0",)):
    """Train where `auto` wants to compile, as on a GPU. Returns what was logged, or the error."""
    os.environ["TORCHINDUCTOR_CACHE_DIR"] = str(cache)
    lacking = os.environ["RANK"] in ranks_without
    with (
        torch._inductor.config.patch({"cpp.cxx": (str(cache / "no-such-compiler"),)}),
        mock.patch("torch.compile", partial(torch.compile, backend="inductor" if lacking else "eager")),
        mock.patch.object(Hardware, "compile", True),
        mock.patch.object(logging.getLogger("apex_composer.training.model.compilation"), "handle") as logged,
    ):
        try:
            run.here()
        except UserError as error:
            return str(error)
    return [call.args[0].getMessage() for call in logged.call_args_list]


def test_without_a_compiler_auto_says_so_once_and_trains_uncompiled(recipes, ranks, tmp_path):
    run = recipes.new()
    [[line]] = ranks.run(without_compiler, run, tmp_path, world=1)
    assert line.startswith("Training uncompiled") and "No working C++ compiler" in line and "\n" not in line
    assert_identical(run, recipes.finished())


def test_if_one_rank_has_no_compiler_true_is_refused_on_all(recipes, ranks, tmp_path):
    first, second = ranks.run(without_compiler, recipes.new("compile=true"), tmp_path, ("1",))
    assert first == second and "No working C++ compiler" in first and "`compile: false`" in first
