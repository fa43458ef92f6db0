"""Imported once by the fork server, so that the processes forked from it start at once."""

import contextlib
import gc
import importlib
import os

if os.environ.get("APEX_TESTS_EMULATE_CUDA"):
    importlib.import_module("tests.gpu.emulator")

for name in (
    "composer",
    "streaming",
    "pytest",
    "tests.tiny",
    "apex_composer.workflows.train",
    "apex_composer.workflows.phases",
    "apex_composer.algorithms.apex",
    "apex_composer.algorithms.callback",
    *(f"transformers.models.{kind}.modeling_{kind}" for kind in ("llama", "mistral", "qwen2", "qwen3")),
):
    with contextlib.suppress(ImportError):  # the test that needs it will say so
        importlib.import_module(name)

# Composer asks a slow subprocess for this in each process that builds a Trainer, and then remembers it.
importlib.import_module("composer.utils.collect_env").get_cpu_model()
gc.freeze()  # or each forked rank would copy, and each collection walk, all that was imported
