"""What a node downloads in the paper's run, with lanes and without, by following the real order of rows."""

import numpy as np

from apex_composer.data.convert.packing import SHARD_TOKENS
from apex_composer.data.load.order import LANES, Order
from apex_composer.data.load.traffic import node_traffic

TOKENS, SEQ_LEN, BATCH, BYTES_A_TOKEN = 10e9, 4096, 64, 4
SHARES = (0.67, 0.15, 0.045, 0.045, 0.045, 0.025, 0.02)  # RedPajama's domains


def main() -> None:
    full, counts = SHARD_TOKENS // SEQ_LEN, [round(TOKENS * share / SEQ_LEN) for share in SHARES]
    sets = [(np.diff([*range(0, count, full), count]), count) for count in counts]
    shard_bytes = [sizes * SEQ_LEN * BYTES_A_TOKEN for sizes, _ in sets]
    print("lanes  nodes  downloads  working set")
    for lanes in (1, LANES):
        order = Order(sets, BATCH, seed=0, lanes=lanes)
        for nodes in (1, 2, 4, 8):
            found = node_traffic(order, shard_bytes, batches=order.batches, nodes=nodes)
            print(f"{lanes:5}  {nodes:5}  {found.downloads / 1e9:6.1f} GB  {found.working_set / 1e9:8.1f} GB")


if __name__ == "__main__":
    main()
