"""Leaving out copies, boilerplate and quotations of benchmarks, from a corpus that lies in parts.

- `dedup.py` is `--dedup`: `survey` each part, `decide` once, and apply each part's `Decisions`.
- `estimate.py` says how much is duplicated, for a conversion without `--dedup`.
- `quotations.py` is `--decontaminate`. It judges each document alone, so it needs no joining step. Give `survey`
  the texts that it leaves, or the one copy that is kept may be one that goes.

Every result depends on the documents and their order alone, and not on how they fall into parts or batches.
"""
