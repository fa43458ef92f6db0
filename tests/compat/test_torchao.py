"""torchao's presence, in a fresh process: pytest's own handlers would hide what it does to the log."""

import subprocess
import sys

import pytest

SCRIPT = """
import logging
from apex_composer.compat.torchao import hide_torchao_noise
hide_torchao_noise()
import torchao
print(logging.root.handlers)
"""


@pytest.mark.pinned
def test_importing_torchao_leaves_the_root_logger_alone():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True, check=True)
    assert (done.stdout, done.stderr) == ("[]\n", "")


@pytest.mark.pinned
def test_the_weight_is_recomputed_where_torchao_can_and_no_version_logs_a_warning(caplog):
    import inspect

    from torchao.float8 import float8_linear

    from apex_composer.compat.torchao_linear import float8_config

    config = float8_config(emulate=True, sharded_and_compiled=True)
    is_read = "force_recompute_fp8_weight_in_bwd" in inspect.getsource(float8_linear)
    assert config.force_recompute_fp8_weight_in_bwd == is_read
    assert caplog.text == ""
