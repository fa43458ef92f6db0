"""Reading, running and writing models so that transformers 4 and 5 agree on them."""

from apex_composer.compat.transformers.models import load_model
from apex_composer.compat.transformers.tokenizers import load_tokenizer

__all__ = ["load_model", "load_tokenizer"]
