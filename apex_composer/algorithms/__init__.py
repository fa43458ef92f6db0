"""APEX for Composer and for transformers' `Trainer`. These adapters turn a trainer's events into calls to `method`."""
