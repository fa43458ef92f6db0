"""A model's layout, found from its modules and not from their names. APEX, the baselines and the analyses share it.

decoder     finds the stack of layers inside a model
stand_in    runs three tokens through a copy of the model that has no weights
wiring      reads from that pass which rows of which projections each head or FFN channel owns
layout      puts the layers' sites together, with the reason for each block that has none
energy      reads a site's activations, and measures them
budgets     counts parameters, and fits those that train into a share of them
slices      trains some rows or columns of a frozen weight
moments     restarts an optimizer's state, or moves it with its rows
seeds       gives each place in a run its own random numbers

For a new model family, run `apex-composer plan` on an APEX recipe: it lists the sites, and why a block has none.
`wiring` is where a new kind of attention or FFN would be recognised. To test the family, add a tiny config to
`OTHER_FAMILIES` in tests/tiny.py. If its projections are not named and laid out as Llama's, say where its rows lie in
`_home` in tests/reference.py. That file also lists the families with no FFN gate or with gated attention.
"""
