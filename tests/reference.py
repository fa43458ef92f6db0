"""APEX written out from the paper with dense matrices and Python loops, on plain transformers models.

It shares no code with the package, and is what the package is tested against.
"""

import torch
from torch.func import functional_call
from transformers.activations import ACT2FN

PROJECTIONS = {
    "heads": ("self_attn", ["q_proj", "k_proj", "v_proj"], ["o_proj"]),
    "query": ("self_attn", ["q_proj"], ["o_proj"]),
    "kv": ("self_attn", ["k_proj", "v_proj"], []),
    "ffn": ("mlp", ["gate_proj", "up_proj"], ["down_proj"]),
}


def head_size(config):
    return getattr(config, "head_dim", None) or config.hidden_size // config.num_attention_heads


def kv_heads(config):
    return getattr(config, "num_key_value_heads", config.num_attention_heads)


def top_count(units, ratio):
    return min(max(1, round(ratio * units)), units // 2)


def best_and_worst(scores, k):
    order = sorted(range(len(scores)), key=lambda unit: (-scores[unit], unit))
    return sorted(order[:k]), sorted(order[-k:])


def count_votes(model, sequences, ratio):
    """Each site's votes from unpadded sequences, run one at a time."""
    config, seen, hooks = model.config, {}, []
    for index in range(config.num_hidden_layers):
        for kind, role in (("query", "o_proj"), ("ffn", "up_proj" if _is_neox(config) else "gate_proj")):
            name, _ = _home(config, index, kind, role)
            if f"{name}.weight" in model.state_dict():
                hooks.append(
                    model.get_submodule(name).register_forward_hook(
                        lambda _, x, y, key=(index, kind): seen.update({key: (x[0][0], y[0])})
                    )
                )
    votes, group = {}, config.num_attention_heads // kv_heads(config)
    with torch.no_grad():
        for sequence in sequences:
            model(sequence[None], use_cache=False)
            for index in range(config.num_hidden_layers):
                energies = {}
                if (index, "query") in seen:
                    outputs = seen[index, "query"][0].split(head_size(config), dim=1)
                    heads = [float(h.double().norm() ** 2) for h in outputs]
                    energies = {"heads": heads} if group == 1 else {"query": heads}
                    if 1 < group < len(heads):
                        energies["kv"] = [sum(heads[i : i + group]) for i in range(0, len(heads), group)]
                if (index, "ffn") in seen:
                    act = ACT2FN[getattr(config, "hidden_activation", None) or config.hidden_act]
                    gate = act(seen[index, "ffn"][1][:, : config.intermediate_size])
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


def _is_neox(config):
    return config.model_type == "gpt_neox"


def _home(config, layer, kind, role):
    """The projection that has a role, and where each of the role's rows lies in it: from the families' sources."""
    d, heads = head_size(config), config.num_attention_heads
    prefix, same = f"model.layers.{layer}.{PROJECTIONS[kind][0]}", lambda row: row
    if _is_neox(config):
        prefix = f"gpt_neox.layers.{layer}"
        if role in ("q_proj", "k_proj", "v_proj"):  # a head's Q, K and V lie together
            third = "qkv".index(role[0])
            return f"{prefix}.attention.query_key_value", lambda row: (3 * (row // d) + third) * d + row % d
        names = {
            "o_proj": "attention.dense",
            "up_proj": "mlp.dense_h_to_4h",
            "down_proj": "mlp.dense_4h_to_h",
        }
        return f"{prefix}.{names.get(role)}", same
    if config.model_type == "phi3" and role not in ("o_proj", "down_proj"):
        starts = {
            "k_proj": heads * d,
            "v_proj": (heads + kv_heads(config)) * d,
            "up_proj": config.intermediate_size,
        }
        return (
            f"{prefix}.{'gate_up_proj' if kind == 'ffn' else 'qkv_proj'}",
            lambda row: starts.get(role, 0) + row,
        )
    if config.model_type == "qwen3_5_text" and role in ("q_proj", "q_gate"):  # a head's Q, and then its gate
        return f"{prefix}.q_proj", lambda row: (2 * (row // d) + (role == "q_gate")) * d + row % d
    return f"{prefix}.{role}", same


def site_tensors(config, names, site, *sets):
    """For each tensor that a site expands: its name, its axis, its role, and its rows for each set of units."""
    _, layer, kind = site.split(".")
    _, rows, columns = PROJECTIONS[kind]
    for role in (
        *rows,
        *(["q_gate"] if "q_proj" in rows and config.model_type == "qwen3_5_text" else []),
        *columns,
    ):
        module, place = _home(config, layer, kind, role)
        for part in ("weight",) if role in columns else ("weight", "bias"):
            if f"{module}.{part}" in names:
                placed = ([place(row) for row in unit_rows(config, site, units)] for units in sets)
                yield f"{module}.{part}", int(role in columns), role, *placed


def expanded_weights(config, weights, operators):
    """The plain model's weights with every site's (P, N, factors) applied, differentiably."""
    result = dict(weights)
    for site, (strong, weak, factors) in operators.items():
        for name, axis, _, p, n in site_tensors(config, weights, site, strong, weak):
            m, result[name] = dense_operator(factors, len(p)), result[name].clone()
            if axis == 0:
                result[name][n] = weights[name][n] + m.T @ weights[name][p]
            else:
                result[name][:, n] = weights[name][:, n] + weights[name][:, p] @ m
    return result


def changed_slices(config, before, after, sites):
    """Assert that only the N slices differ, and return whether each of those does."""
    differences, moved = {name: after[name] - old for name, old in before.items()}, {}
    for site, record in sites.items():
        for name, axis, role, rows in site_tensors(config, before, site, record["weak"]):
            moved[name, role] = bool(differences[name].index_select(axis, torch.tensor(rows)).any())
            differences[name].index_fill_(axis, torch.tensor(rows), 0)
    for name, difference in differences.items():
        assert not difference.any(), f"{name} moved outside N"
    return moved


def add_votes(total, more):
    return {
        site: [a + b for a, b in zip(total.get(site, [0] * len(v)), v, strict=True)]
        for site, v in more.items()
    }


class DenseTraining:
    """APEX with every option, expanded in the forward pass and left to autograd, with AdamW written out.

    It is told each stage's units and D. Under a budget it keeps whole weights, and masks their gradients.
    """

    def __init__(self, model, options, betas=(0.9, 0.95), eps=1e-6, weight_decay=0.0):
        self.model, self.options, self.betas, self.eps, self.decay = model, options, betas, eps, weight_decay
        self.weights = {name: p.detach().clone().requires_grad_() for name, p in model.named_parameters()}
        self.sites, self.operators, self.moments = {}, {}, {}

    def expanded(self):
        config, result = self.model.config, dict(self.weights)
        for site, (strong, weak, _, factors) in self.sites.items():
            if not factors:
                continue
            for name, axis, projection, p, n in site_tensors(config, self.weights, site, strong, weak):
                m = dense_operator([self.operators[site, i] for i in range(len(factors))], len(p))
                if self.options.get("attention") == "value_output" and projection[0] in "qk":
                    continue
                weight = result[name]  # a fused one has the other roles' rows expanded already
                rows = weight.movedim(axis, 0).reshape(weight.shape[axis], -1)
                new, none = rows.clone(), torch.zeros(len(p))
                new[n] = rows[n] * (1 + self.operators.get((site, "weak"), none)[:, None]) + m.T @ rows[p]
                new[p] = rows[p] * (1 + self.operators.get((site, projection), none)[:, None])
                result[name] = new.movedim(0, axis).reshape(weight.shape)
        return result

    def mask(self, name):
        """1 where a tensor trains."""
        share, mask = self.options.get("trainable", 1), torch.zeros_like(self.weights[name])
        if share == 1 or (share >= 0.5 and ("embed" in name or "lm_head" in name)):
            return mask + 1
        for site, (_, _, trained, _) in self.sites.items():
            for _, axis, _, rows in site_tensors(self.model.config, {name}, site, trained):
                mask.index_fill_(axis, torch.tensor(rows), 1)
        return mask

    def begin_stage(self, sites, *, reset=False):
        """Fuse, and go on with these sites, each as (P, N, trained units, factors)."""
        self.weights = {name: w.detach().clone().requires_grad_() for name, w in self.expanded().items()}
        self.sites, self.operators = sites, {}
        for site, (strong, _, _, factors) in sites.items():
            self.operators |= {(site, i): f.clone().requires_grad_() for i, f in enumerate(factors)}
            gained = {"weak", "v_proj", "gate_proj", "up_proj"} & {
                "weak",
                *PROJECTIONS[site.split(".")[2]][1],
            }
            for name in gained if self.options.get("gains") and factors else ():
                size = len(unit_rows(self.model.config, site, strong))
                self.operators[site, name] = torch.zeros(size, requires_grad=True)
        self.moments = {
            name: (count, first * self.mask(name), second * self.mask(name))
            for name, (count, first, second) in self.moments.items()
            if name in self.weights and not reset
        }

    def step(self, ids, lr, clip=None, decay_vectors=False):
        """The loss and the gradient's norm."""
        loss = functional_call(self.model, self.expanded(), (ids,), {"labels": ids}).loss
        trained = {**self.weights, **self.operators}
        masks = {name: self.mask(name) if name in self.weights else 1 for name in trained}
        grads = torch.autograd.grad(loss, list(trained.values()), materialize_grads=True)
        grads = {name: grad * masks[name] for name, grad in zip(trained, grads, strict=True)}
        norm = sum(grad.square().sum() for grad in grads.values()).sqrt().item()
        b1, b2 = self.betas
        for name, tensor in trained.items():
            grad = grads[name] * (clip / (norm + 1e-6) if clip and norm > clip else 1)
            count, first, second = self.moments.get(name, (0, 0 * grad, 0 * grad))
            if self.options.get("trainable", 1) < 1 and name in self.weights and "layers" in name:
                new = second == 0  # a unit that has just joined has a history that is all this gradient
                first, second = first + new * grad * (1 - b1**count), second + new * grad**2 * (1 - b2**count)
            count, first, second = count + 1, b1 * first + (1 - b1) * grad, b2 * second + (1 - b2) * grad**2
            self.moments[name] = count, first, second
            update = first / (1 - b1**count) / ((second / (1 - b2**count)).sqrt() + self.eps)
            if name in self.operators:
                update = update * self.options.get("lr_scale", 1)
            elif tensor.ndim == 2 or decay_vectors:
                update = update + self.decay * tensor.detach()
            tensor.data -= lr * update * masks[name]
        return loss.item(), norm


def trained_of(expansion):
    return expansion.unit_numbers().tolist()


def units_of(expansion):
    """The site's P and N."""
    units, k = trained_of(expansion), expansion.size // expansion.site.width
    return units[:k], units[k : 2 * k]


def stage_of(expansions):
    """What `DenseTraining.begin_stage` has to be told of a stage that has just begun."""
    return {
        e.site.name: (
            *units_of(e),
            trained_of(e),
            [f.detach().clone() for f in e.factors] if e.active else [],
        )
        for e in expansions
    }
