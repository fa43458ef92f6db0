"""Files to shards, in tasks that can each be run again, in any process and on any machine.

`pipeline.py` has the steps in order:

1. `parts.py` divides the input, and `intake.py` tokenises each part into blocks in the scratch folder.
2. `cleaning.py` rewrites the blocks, for --dedup and --decontaminate.
3. `holdout.py` chooses the held-out text, which `overlap.py` checks against all blocks.
4. `writing.py` joins each domain's blocks into one stream, and cuts that into shards.

No step's result depends on where the blocks end or on the number of workers, so the shards do not either.
"""
