"""Recipes at their full size, cut to two batches of two microbatches, with made-up data and no weights."""

import json
from typing import NamedTuple

from transformers import AutoConfig

from apex_composer.data.convert.pipeline import convert
from apex_composer.planning.known_models import KNOWN_MODELS
from apex_composer.runs.recipe.loading import read_draft
from tests.data.chats import chat_shards
from tests.tiny import made_up_text, tiny_tokenizer


def _shape(model_type, layers, hidden, heads, kv_heads, channels, vocabulary, **more):
    return dict(
        model_type=model_type,
        num_hidden_layers=layers,
        hidden_size=hidden,
        num_attention_heads=heads,
        num_key_value_heads=kv_heads,
        intermediate_size=channels,
        vocab_size=vocabulary,
        **{"max_position_embeddings": 8192, "tie_word_embeddings": True, **more},
    )


_UNTIED = dict(tie_word_embeddings=False)
SHAPES = {
    **KNOWN_MODELS,
    "HuggingFaceTB/SmolLM2-135M": _shape("llama", 30, 576, 9, 3, 1536, 49152),
    "extended": _shape("llama", 24, 2048, 32, 32, 8192, 49152 + 8192),  # from SmolLM2-1.7B
    "gemma-2-2b": _shape("gemma2", 26, 2304, 8, 4, 9216, 256000, head_dim=256, sliding_window=4096),
    "gemma-3-1b": _shape("gemma3_text", 26, 1152, 4, 1, 6912, 262144, head_dim=256, sliding_window=512),
    "qwen3-1.7b": _shape("qwen3", 28, 2048, 16, 8, 6144, 151936, head_dim=128),
    "qwen3-30b-a3b": _shape(
        *("qwen3_moe", 48, 2048, 32, 4, 6144, 151936),
        **dict(head_dim=128, num_experts=128, num_experts_per_tok=8, moe_intermediate_size=768, **_UNTIED),
    ),
    "olmoe-1b-7b": _shape(
        "olmoe", 16, 2048, 16, 16, 1024, 50304, num_experts=64, num_experts_per_tok=8, **_UNTIED
    ),
    "gpt-oss-20b": _shape(
        "gpt_oss", 24, 2880, 64, 8, 2880, 201088, head_dim=64, num_local_experts=32, **_UNTIED
    ),
}


class Case(NamedTuple):
    recipe: str
    gpus: int
    keys: tuple = ()
    model: str | None = None  # in place of the recipe's

    def prepared(self, data, folder, **shape):
        """The overrides with which to plan and train it. `data` keeps the shards for other cases."""
        recipe = read_draft(self.recipe, self.keys).recipe()
        shape = {**SHAPES[self.model or recipe.model.name_or_path], **shape}
        config = AutoConfig.for_model(**shape, bos_token_id=0, eos_token_id=1, pad_token_id=None)
        config.save_pretrained(folder / "model")
        tiny_tokenizer().save_pretrained(folder / "model")
        length = recipe.max_seq_len or {"cpu": 128, "new-language": 2048}[self.recipe]
        shards = _shards(data, folder / "model", length, chat=self.recipe.startswith("tulu"))
        batch = recipe.global_train_batch_size
        batch = min(batch, 2 * self.gpus * (recipe.device_train_microbatch_size or batch))
        keys = [f"model.name_or_path={folder / 'model'}", f"data.path={shards}", f"out_dir={folder / 'run'}"]
        keys += [f"global_train_batch_size={batch}", "max_duration=2ba", "eval_subset_num_batches=1"]
        keys += ["scheduler={name: cosine}", "eval_interval=2ba", "progress_bar=false", "measure_drift=false"]
        if recipe.method.name == "apex":
            keys += ["method.stages=null", "method.boundaries=[1ba]", "method.assess_duration=1ba"]
        return [*self.keys, *keys]


def _shards(data, model, length, *, chat):
    out = data / f"{'chat' if chat else 'text'}-{length}"
    if out.exists():
        return out
    if chat:  # Each # is a token, so the rows are nearly full and differ a little in length.
        texts = [f"{number} " + "#" * (length - 72 - number % 8) for number in range(128)]
        chat_shards(
            out, model, [[("user", each), ("assistant", "ba")] for each in texts], length, 40 * length
        )
    else:
        held_out = min(40, 2**20 // length)  # rows, and about as many again to train on
        lines = (json.dumps({"text": made_up_text(seed, length // 10)}) for seed in range(10 * held_out))
        out.with_suffix(".jsonl").write_text("\n".join(lines))
        inputs = [str(out.with_suffix(".jsonl"))]
        convert(
            inputs, tokenizer=str(model), seq_len=length, out=out, val_tokens=held_out * length, workers=1
        )
    return out
