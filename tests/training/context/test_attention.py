"""Ranks that share rows, against transformers' eager attention on each document alone."""

import traceback
from datetime import timedelta

import pytest
import torch
import torch.distributed as dist
from composer.devices import DeviceCPU
from torch.nn.functional import cross_entropy
from torch.testing import assert_close
from transformers import CONFIG_MAPPING

from apex_composer.data.load.batches import NO_LOSS, collate
from apex_composer.data.shards.rows import Row
from apex_composer.parallel import Mesh
from apex_composer.training.attention.interface import Attention
from apex_composer.training.families import SHARING_FAMILIES, TUNED_FAMILIES
from apex_composer.training.microbatches import BatchFormat
from apex_composer.training.model.composer_model import CausalLM
from tests.stacks import PINNED
from tests.tiny import FAMILIES, OTHER_FAMILIES, random_ids, tiny_model
from tests.training.speed.test_attention import MODELS, SCORED, loss_alone

_EXPERTS = dict(num_experts=4, num_local_experts=4, num_experts_per_tok=2, moe_intermediate_size=16)
_MIXED = dict(sliding_window=6, layer_types=["sliding_attention", "full_attention"])
_SHARING = {
    "cohere": {},
    "cohere2": _MIXED,
    "gemma": dict(head_dim=8),
    "glm4": dict(head_dim=8),
    "mixtral": dict(sliding_window=6, **_EXPERTS),
    "olmo3": _MIXED,
    "qwen3_moe": dict(use_sliding_window=True, sliding_window=6, **_EXPERTS),
    "starcoder2": dict(sliding_window=6),
}
_LONGROPE = {"type": "longrope", "short_factor": [1.0, 1.0], "long_factor": [4.0, 40.0]}
CASES = {
    **MODELS,
    **{name: ("llama", keys) for name, keys in SCORED.items()},
    **{name: ("llama", dict(model_type=name, pad_token_id=None, **keys)) for name, keys in _SHARING.items()},
    "one KV head": ("llama-biases", {}),
    "two KV heads": ("qwen2", {}),
    "three KV heads for twelve": (
        "llama",
        dict(num_attention_heads=12, num_key_value_heads=3, hidden_size=48),
    ),
    "dynamic RoPE": (
        "llama",
        dict(max_position_embeddings=16, rope_scaling={"rope_type": "dynamic", "factor": 8.0}),
    ),
    "LongRoPE": (
        "phi3",
        dict(sliding_window=None, original_max_position_embeddings=16, rope_scaling=_LONGROPE),
    ),
}
if not PINNED:
    CASES["olmoe"] = ("llama", dict(model_type="olmoe", pad_token_id=None, **_EXPERTS))
    _yarn = dict(rope_type="yarn", rope_theta=300.0, factor=4.0, original_max_position_embeddings=8)
    CASES["queries scaled by position"] = (
        "ministral3",
        dict(rope_parameters={**_yarn, "llama_4_scaling_beta": 0.3}),
    )

# The lengths of each row's documents. The ranks divide only the first evenly, and some get nothing but padding.
ROWS = {"whole": [[40], [40]], "odd": [[37]], "padded": [[9], [5]], "packed": [[9, 1, 29], [20, 3]]}


def model_type(name):
    family, keys = CASES[name]
    return {**(FAMILIES | OTHER_FAMILIES)[family], **keys}["model_type"]


def _check(name, rows, context):
    def build():  # anew for each document, since dynamic scaling remembers the longest that it has seen
        return tiny_model(CASES[name][0], **CASES[name][1])

    tokens = [random_ids(1, sum(lengths), seed)[0] for seed, lengths in enumerate(rows)]
    pairs = list(zip(tokens, rows, strict=True))
    packed = any(len(lengths) > 1 for lengths in rows)
    batch = collate(
        [Row(ids.numpy(), torch.tensor([0, *n[:-1]]).cumsum(0).numpy()) for ids, n in pairs],
        mask_documents=packed,
    )
    layout = BatchFormat(max(map(sum, rows)), documents=packed).shared_by(context.size)
    [microbatch] = layout.split(batch, len(rows))

    model = build()
    model.set_attn_implementation(Attention(layout.seq_len).register())
    shared = CausalLM(model, context=context)
    loss = shared(microbatch)
    got = [loss.detach(), *torch.autograd.grad(loss, list(model.parameters()), materialize_grads=True)]
    got = torch.cat([each.flatten() for each in got]) / context.size
    dist.all_reduce(got, group=context.group)
    with torch.no_grad():
        predictions = shared.predict(DeviceCPU(), batch)
    if dist.get_rank() != context.size - 1:
        return

    documents = [each for ids, lengths in pairs for each in ids.split(lengths) if len(each) > 1]
    count = sum(len(ids) - 1 for ids in documents)
    expected, nats, alone = 0, [], build()
    for ids in documents:
        alone = build() if name == "dynamic RoPE" else alone
        loss = loss_alone(alone, [ids]) * (len(ids) - 1) / count
        parts = [loss.detach(), *torch.autograd.grad(loss, list(alone.parameters()), materialize_grads=True)]
        expected += torch.cat([each.flatten() for each in parts])
        nats.append(cross_entropy(alone(ids[None]).logits[0, :-1], ids[1:], reduction="none"))
    assert_close(got, expected, atol=3e-6, rtol=1e-5)
    assert predictions.nats.shape == batch["input_ids"].shape
    assert_close(predictions.nats[:, :-1][batch["labels"][:, 1:] != NO_LOSS], torch.cat(nats))


def _failures(degree, names, kinds):
    found = {}
    with Mesh(dist.get_world_size(), context=degree).context_group(timedelta(minutes=2)) as context:
        for name in names:
            for kind in kinds:
                try:
                    _check(name, ROWS[kind], context)
                except AssertionError:
                    found[name, kind] = traceback.format_exc()
    return found


@pytest.mark.parametrize(
    ("degree", "names", "kinds"),
    [
        pytest.param(2, CASES, ["packed"], id="every family", marks=pytest.mark.pinned),
        pytest.param(
            4, ["mistral", "three KV heads for twelve", "gpt_oss", "LongRoPE"], ROWS, id="every row"
        ),
        pytest.param(4, CASES, ROWS, id="both", marks=pytest.mark.long),
    ],
)
def test_losses_and_gradients_are_those_of_each_document_alone(ranks, degree, names, kinds):
    names = [name for name in names if model_type(name) in CONFIG_MAPPING]
    for failures in ranks.run(_failures, degree, names, list(kinds), world=degree):
        assert not failures, "\n".join(f"{case}: {text}" for case, text in failures.items())


def test_every_family_that_may_share_rows_has_a_case():
    assert {model_type(name) for name in CASES} == {*TUNED_FAMILIES, *SHARING_FAMILIES}
