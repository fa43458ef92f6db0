"""APEX written out from the paper with dense matrices and Python loops, on plain transformers models.

It shares no code with the package, and is what the package is tested against.
"""

import torch

PROJECTIONS = {
    "heads": ("self_attn", ["q_proj", "k_proj", "v_proj"], ["o_proj"]),
    "query": ("self_attn", ["q_proj"], ["o_proj"]),
    "kv": ("self_attn", ["k_proj", "v_proj"], []),
    "ffn": ("mlp", ["gate_proj", "up_proj"], ["down_proj"]),
}


def head_size(config):
    return getattr(config, "head_dim", None) or config.hidden_size // config.num_attention_heads


def top_count(units, ratio):
    return min(max(1, round(ratio * units)), units // 2)


def best_and_worst(scores, k):
    order = sorted(range(len(scores)), key=lambda unit: (-scores[unit], unit))
    return sorted(order[:k]), sorted(order[-k:])


def count_votes(model, sequences, ratio):
    """Each site's votes from unpadded sequences, run one at a time."""
    config, seen, hooks = model.config, {}, []
    for index, layer in enumerate(model.model.layers):
        for name, module in (("o", layer.self_attn.o_proj), ("mlp", layer.mlp)):
            hooks.append(
                module.register_forward_pre_hook(lambda _, x, key=(index, name): seen.update({key: x[0][0]}))
            )
    votes = {}
    with torch.no_grad():
        for sequence in sequences:
            model(sequence[None])
            for index, layer in enumerate(model.model.layers):
                heads = [
                    float(h.double().norm() ** 2) for h in seen[index, "o"].split(head_size(config), dim=1)
                ]
                gate = torch.nn.functional.silu(layer.mlp.gate_proj(seen[index, "mlp"]))
                group = config.num_attention_heads // config.num_key_value_heads
                energies = {"heads": heads} if group == 1 else {"query": heads}
                if 1 < group < len(heads):
                    energies["kv"] = [sum(heads[i : i + group]) for i in range(0, len(heads), group)]
                energies["ffn"] = [float(channel.double().norm() ** 2) for channel in gate.T]
                for kind, energy in energies.items():
                    counts = votes.setdefault(f"layers.{index}.{kind}", [0] * len(energy))
                    for sign, units in zip(
                        (1, -1), best_and_worst(energy, top_count(len(energy), ratio)), strict=True
                    ):
                        for unit in units:
                            counts[unit] += sign
    for hook in hooks:
        hook.remove()
    return votes


def dense_operator(factors, size):
    """The paper's M = D·R: D is a grid of diagonal blocks, and R is block-diagonal."""
    if len(factors) == 1:
        return factors[0]
    d = factors[0].shape[1]
    first, second = (factor.view(d, d, d) for factor in factors)
    grid = torch.cat([torch.cat([torch.diag(first[:, a, c]) for c in range(d)], 1) for a in range(d)])
    return (grid @ torch.block_diag(*second))[:size, :size]


def unit_rows(config, site, units):
    width = 1 if site.endswith("ffn") else head_size(config)
    return [unit * width + offset for unit in units for offset in range(width)]


def site_tensors(names, site):
    """(name, axis) of each tensor that a site expands."""
    _, layer, kind = site.split(".")
    block, rows, columns = PROJECTIONS[kind]
    prefix = f"model.layers.{layer}.{block}"
    wanted = [(f"{prefix}.{p}.{part}", 0) for p in rows for part in ("weight", "bias")]
    return [
        (name, axis)
        for name, axis in [*wanted, *((f"{prefix}.{p}.weight", 1) for p in columns)]
        if name in names
    ]


def expanded_weights(config, weights, operators):
    """The plain model's weights with every site's (P, N, factors) applied, differentiably."""
    result = dict(weights)
    for site, (strong, weak, factors) in operators.items():
        p, n = unit_rows(config, site, strong), unit_rows(config, site, weak)
        m = dense_operator(factors, len(p))
        for name, axis in site_tensors(weights, site):
            result[name] = weights[name].clone()
            if axis == 0:
                result[name][n] = weights[name][n] + m.T @ weights[name][p]
            else:
                result[name][:, n] = weights[name][:, n] + weights[name][:, p] @ m
    return result


def changed_slices(config, before, after, sites):
    """Assert that only the N slices differ, and return whether each of those does."""
    allowed, moved = {}, {}
    for site, record in sites.items():
        for name, axis in site_tensors(before, site):
            allowed[name] = (axis, unit_rows(config, site, record["weak"]))
    for name, old in before.items():
        difference = after[name] - old
        if name in allowed:
            axis, rows = allowed[name]
            moved[name] = bool(difference.index_select(axis, torch.tensor(rows)).any())
            difference = difference.index_fill(axis, torch.tensor(rows), 0)
        assert not difference.any(), f"{name} moved outside N"
    return moved


def add_votes(total, more):
    return {
        site: [a + b for a, b in zip(total.get(site, [0] * len(v)), v, strict=True)]
        for site, v in more.items()
    }
