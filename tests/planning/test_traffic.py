import numpy as np
import pytest

from apex_composer.data.convert.packing import SHARD_TOKENS
from apex_composer.data.load.order import Order
from apex_composer.data.load.traffic import node_traffic

REDPAJAMA = (0.67, 0.15, 0.045, 0.045, 0.045, 0.025, 0.02)  # the shares of its domains


def test_nodes_share_the_downloads_of_the_papers_10b_tokens():
    """These are the figures of docs/data.md, in GB."""
    counts = [round(10e9 * share / 4096) for share in REDPAJAMA]
    shard_rows = [np.diff([*range(0, count, SHARD_TOKENS // 4096), count]) for count in counts]
    shard_bytes = [rows * 4096 * 4 for rows in shard_rows]
    order = Order(list(zip(shard_rows, counts, strict=True)), 64, seed=0)
    for nodes, figures in {1: (40.0, 12.5), 2: (20.2, 6.2), 4: (10.3, 3.1), 8: (5.3, 1.5)}.items():
        found = node_traffic(order, shard_bytes, batches=order.batches, nodes=nodes)
        assert found.downloads == pytest.approx(4 * 10e9 / nodes, rel=0.1)
        assert (found.downloads / 1e9, found.working_set / 1e9) == pytest.approx(figures, abs=0.05)
