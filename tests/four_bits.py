"""What runs over a 4-bit base are compared with: torchao's own round trip, and plain transformers."""

import math
import shutil

import pytest
import torch
from transformers import AutoModelForCausalLM
from transformers.pytorch_utils import Conv1D

from apex_composer.compat.torchao_nf4 import has_nf4
from apex_composer.runs.recipe.loading import read_draft
from apex_composer.training.corpus import open_corpus

needs_nf4 = pytest.mark.skipif(not has_nf4(), reason="needs the current stack's torchao")

LORA = (
    "method={name: lora, rank: 4, alpha: 8}",
    "max_duration=6ba",
    "optimizer.lr=5e-3",
    "optimizer.eps=1e-5",
)
NF4 = (*LORA, "method.quantize=nf4", "save_interval=2ba", "eval_interval=3ba")


def round_trip(weight):
    from torchao.quantization import to_nf4

    return to_nf4(weight, 64, math.gcd(weight.numel() // 64, 256)).get_original_weight()


def dequantised_copy(base, folder):
    """A plain model whose layers' projections have been through 4 bits."""
    shutil.copytree(base, folder)
    model = AutoModelForCausalLM.from_pretrained(base, dtype=torch.float32)
    for module in model.base_model.modules():
        if isinstance(module, torch.nn.Linear | Conv1D):
            module.weight.data = round_trip(module.weight.data)
    model.save_pretrained(folder)
    return folder


@torch.no_grad()
def plain_loss(folder, run):
    """A model's loss on a run's held-out rows of text."""
    [rows] = open_corpus(read_draft(run.recipe, run.overrides).recipe().data, None).held_out.domains.values()
    ids = torch.tensor([rows[row].tokens.tolist() for row in range(len(rows))])
    return AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float32)(ids, labels=ids).loss.item()
