"""APEX (arXiv 2505.24241) in plain PyTorch, written to be read beside the paper.

A *unit* is an attention head or an FFN channel, and a *site* is the units of one attention or FFN. In each site, P is
the set of advantageous units and N the set of disadvantageous ones. The model's parameters hold the expanded
weights W̃, so its forward and backward passes are the plain model's, and the operator M acts once an optimizer step.
To *fold* is to write W̃ after each step, keeping M. To *fuse* is to keep W̃ as the new W and zero M, once a stage.

The paper's weights are (inputs, outputs) and torch's are (outputs, inputs). So here a unit owns rows where in
the paper it owns columns, and the paper's W[:, P]·M is written Mᵀ·W[P].

Read the files in this order. The first two are in `model/`, which the baselines and the analyses share.

    1. sites      Eq. 9 to 13    `Site`: the projections that one M expands
    2. energy     Eq. 1, 2       `probe` and `energy`: the activations, and their norms
    3. votes      Eq. 3 to 8     `tally` scores the units, and `choose` picks P and N
    4. operator   Eq. 14, 15     `Operator.terms`, the Monarch product, and `chain_rule` (appendix, Eq. 24)
    5. expansion  Eq. 16         `Expansion`: one site's P, N and M
    6. step       Eq. 14, 24     `OperatorStep`: when the operator acts, before and after each update
    7. algorithm  Algorithm 1    `ApexHandle` and `StageDriver`: the pre-assessment and the stages

The rest can wait. `settings` has the defaults, `surgery` puts APEX on a model and takes it off, and `own_loop` has
`apply_apex`. `budget` serves `trainable` below 1 (Section 4.1), `gains` an option, and `upgrade` earlier formats.
`mechanics/` deals with sharding, 16-bit weights and other people's training loops.
"""
