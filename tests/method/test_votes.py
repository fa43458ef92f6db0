import pytest
import torch

from apex_composer import apply_apex
from apex_composer.method.votes import choose, tally
from apex_composer.model.energy import Packing
from tests import reference
from tests.tiny import random_ids, tiny_model


def votes_after(work, model=None):
    model = model or tiny_model()
    handle = apply_apex(model, 0.25)
    work(model)
    return handle.state_dict()["votes"]


def test_ties_go_by_index_and_leave_p_and_n_disjoint():
    assert choose(torch.tensor([0, 5, 0, 0, 0, 0]), 3, 6).tolist() == [0, 1, 2, 3, 4, 5]
    assert tally(torch.ones(2, 4), 1).tolist() == [2, 0, 0, -2]


def test_empty_and_overflowed_rows_do_not_vote():
    energy = torch.tensor([[1.0, 3, 2], [0, 0, 0], [float("nan"), 1, 2], [float("inf"), 1, 2]])
    assert tally(energy, 1).tolist() == [-1, 1, 0]


@pytest.mark.parametrize("reentrant", [False, True])
def test_activation_checkpointing_votes_once(reentrant):
    ids, model = random_ids(5), tiny_model()
    model.gradient_checkpointing_enable({"use_reentrant": reentrant})

    def twice(model):
        for half in ids.split(3):
            model(half, labels=half, use_cache=False).loss.backward()

    assert votes_after(twice, model) == reference.count_votes(tiny_model(), ids, 0.25)


def test_evaluation_and_generation_do_not_vote():
    def evaluate(model):
        with torch.no_grad():
            model(random_ids(2))
        model.eval()(random_ids(2))
        model.generate(random_ids(1), max_new_tokens=2)

    assert not any(any(votes) for votes in votes_after(evaluate).values())


def test_a_prepared_four_dimensional_mask_also_excludes_padding():
    ids, real = random_ids(2), torch.arange(16) < 5
    mask = (torch.ones(16, 16).tril().bool() & real).expand(2, 1, 16, 16)
    additive = torch.zeros(2, 1, 16, 16).masked_fill(~mask, torch.finfo().min)
    expected = reference.count_votes(tiny_model(), ids[:, :5], 0.25)
    assert votes_after(lambda model: model(ids, attention_mask=mask)) == expected
    assert votes_after(lambda model: model(ids, attention_mask=additive)) == expected


def test_energies_of_a_bf16_model_are_summed_in_fp32():
    model, ids, gates = tiny_model(intermediate_size=4096).bfloat16(), random_ids(4, 64), []
    model.model.layers[0].mlp.act_fn.register_forward_hook(lambda _, x, y: gates.append(y.detach()))

    votes = votes_after(lambda model: model(ids), model)["layers.0.ffn"]

    expected = torch.zeros(4096, dtype=torch.long)
    for energy in gates[0].double().square().sum(1):
        best, worst = reference.best_and_worst(energy.tolist(), 1024)
        expected[best] += 1
        expected[worst] -= 1
    assert votes == expected.tolist()


@pytest.mark.parametrize("checkpointing", [False, True])
def test_packed_sequences_vote_one_by_one_when_the_caller_names_them(checkpointing):
    ids, model = random_ids(1), tiny_model()
    if checkpointing:
        model.gradient_checkpointing_enable({"use_reentrant": False})
    lengths = torch.tensor([5, 2, 6, 3])  # the last is padding
    handle = apply_apex(model, 0.25)
    handle.ballot.packing = Packing(torch.arange(4).repeat_interleave(lengths)[None], 3)
    positions = torch.cat([torch.arange(length) for length in lengths])[None]
    model(ids, position_ids=positions, labels=ids, use_cache=False).loss.backward()
    expected = reference.count_votes(tiny_model(), ids[0].split(lengths.tolist())[:3], 0.25)
    assert handle.state_dict()["votes"] == expected
