"""A model's own text, for replay and for measuring drift.

It stays token ids from the model to the shards. As text it would come back as other tokens, and with an EOS wherever
a row cut it short.
"""
