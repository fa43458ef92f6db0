"""The half of tests/compat/test_versions.py that runs under the other stack: `python -m` it with a folder."""

import sys
from pathlib import Path

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

from apex_composer.compat.transformers.models import load_model
from apex_composer.compat.transformers.tokenizers import load_tokenizer, save_tokenizer
from apex_composer.data.tokenize.text import Encoder
from tests.compat.families import IN_BOTH, logits_of, model_of, multimodal_model
from tests.compat.tokenizer_folders import TEXT


def described(tokenizer):
    ids = tokenizer(TEXT).input_ids
    return (
        ids,
        tokenizer.decode(ids),
        Encoder(tokenizer).record().fingerprint,
        sorted(tokenizer.all_special_ids),
    )


def main(root):
    seen = {}
    for name in (*IN_BOTH, "gemma3"):
        model = model_of(name) if name in IN_BOTH else multimodal_model(name, True)
        model.save_pretrained(root / "theirs" / name)
        seen["theirs", name] = logits_of(model)
    for folder in (root / "plain").iterdir():
        seen["plain", folder.name] = logits_of(load_model(str(folder)))
    for folder in (root / "exports").iterdir():
        model, report = AutoModelForCausalLM.from_pretrained(folder, output_loading_info=True)
        ids = AutoTokenizer.from_pretrained(folder)(TEXT, return_tensors="pt")
        model.generate(**ids, max_new_tokens=2)
        seen["exports", folder.name] = logits_of(model), ids.input_ids[0].tolist(), any(report.values())
    for folder in (root / "tokenizers").iterdir():
        tokenizer = load_tokenizer(str(folder))
        save_tokenizer(tokenizer, root / "saved" / folder.name)
        plain = AutoTokenizer.from_pretrained(folder)
        plain.save_pretrained(root / "plainly saved" / folder.name)
        seen["tokenizers", folder.name] = described(tokenizer), plain(TEXT).input_ids
    torch.save(seen, root / "seen.pt")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
