"""APEX for Composer and for transformers' `Trainer`, and the baselines. They turn events into calls to `method`."""
