"""Reading, running and writing models so that transformers 4 and 5 agree on them."""

# ruff: noqa: F401 (every import here is for other packages to use)
from apex_composer.compat.transformers.configs import (
    config_from,
    load_config,
    load_generation_config,
    save_configs,
)
from apex_composer.compat.transformers.models import load_model, save_model
from apex_composer.compat.transformers.running import (
    attention_of,
    decoder_given,
    empty_model,
    keeps_documents_apart,
    mend_rope_after_meta,
    with_fast_causal_mask,
)
from apex_composer.compat.transformers.tokenizers import load_tokenizer, save_tokenizer
