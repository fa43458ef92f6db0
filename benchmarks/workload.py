"""What the contenders train on: a model with random weights, and shards in which every row is the same.

With equal rows, every loader gives the same batches however it shuffles, so the losses can be compared.
The slow imports are made inside the functions, so that contenders can be started first.
"""

from pathlib import Path
from pydoc_data.topics import topics
from typing import Any

from race import Job

from apex_composer.planning.known_models import KNOWN_MODELS

TINYLLAMA_NAME = "TinyLlama/TinyLlama-1.1B-intermediate-step-1431k-3T"
TINYLLAMA = {**KNOWN_MODELS[TINYLLAMA_NAME], "max_position_embeddings": 4096}
TOY = {
    **TINYLLAMA,
    "num_hidden_layers": 2,
    "hidden_size": 128,
    "intermediate_size": 256,
    "num_attention_heads": 8,
    "num_key_value_heads": 2,
    "vocab_size": 512,
}
TEXT = "\n\n".join(text for _, text in sorted(topics.items()))


def ours(method: str, **options: Any) -> Job:
    """A job for our `train`, with these keys in its `method` section."""
    assessment = {"assess_duration": "1ba"} if method == "apex" else {}
    return {"stack": "ours", "keys": {"method": {"name": method, **assessment, **options}}}


def random_model(shape: dict[str, Any]) -> Any:
    import torch
    from transformers import AutoConfig, AutoModelForCausalLM

    torch.manual_seed(0)
    return AutoModelForCausalLM.from_config(AutoConfig.for_model(**shape))


def write_model(folder: Path, shape: dict[str, Any]) -> str:
    """Save a model of that shape, with a tokenizer of bytes that is padded to the size of its vocabulary."""
    from tokenizers import Tokenizer, decoders, models, pre_tokenizers
    from transformers import PreTrainedTokenizerFast

    tokens = ["</s>", *sorted(pre_tokenizers.ByteLevel.alphabet())]
    tokens += [f"unused{i}" for i in range(len(tokens), shape["vocab_size"])]
    backend = Tokenizer(models.BPE({token: i for i, token in enumerate(tokens)}, []))
    backend.pre_tokenizer, backend.decoder = pre_tokenizers.ByteLevel(), decoders.ByteLevel()
    PreTrainedTokenizerFast(tokenizer_object=backend, eos_token="</s>").save_pretrained(folder)
    random_model(shape).save_pretrained(folder)
    return str(folder)


def write_shards(folder: Path, ids: list[int], rows: int) -> str:
    """Save 64 batches of `rows` copies of one row."""
    import numpy as np
    from streaming import MDSWriter

    with MDSWriter(out=str(folder), columns={"tokens": "ndarray:int32"}) as writer:
        for _ in range(64 * rows):
            writer.write({"tokens": np.array(ids, np.int32)})
    return str(folder)


def plan(draft: Any, gpus: int) -> dict[str, Any]:
    """What `apex-composer plan` says of a recipe. The assumptions bear only on figures that go unread here."""
    from apex_composer.planning.plan import Assumptions, make_plan
    from apex_composer.runs.start import find_start, resolve

    start = find_start(resolve(draft), fetch=False)
    return make_plan(start, Assumptions(gpus, mfu=0.5, tflops=989, gpu_memory=80))
