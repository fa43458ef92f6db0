"""Parse the flags --method, --variant and --lr into the methods to compare."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from statistics import geometric_mean

from apex_composer.comparison.grid import Contender, listed
from apex_composer.comparison.rates import rounded
from apex_composer.comparison.recipes import whole_recipe
from apex_composer.errors import UserError
from apex_composer.runs.recipe.loading import Draft, override_layer

# The keys that are the same for all of a comparison's methods, each with the way to set it.
_SHARED = {"seed": "Use --seeds", "out_dir": "Use --out", "time_limit": "Give it outside --variant"}
_FACTORS: tuple[float, ...] = (0.5, 1.0, 2.0)  # the default grid, as multiples of the recipe's rate


def read_contenders(
    methods: Sequence[str], variants: Sequence[str], rates: str | None, draft: Draft
) -> tuple[Contender, ...]:
    """The methods to compare, the baseline first: the first --method or, without one, the recipe as it is."""
    recipe = draft.recipe()
    own: str = recipe.method.name
    if rates is None and recipe.optimizer.lr != "auto":
        rates = ",".join(str(recipe.optimizer.lr * factor) for factor in _FACTORS)
    plain = Contender(own, (), _FACTORS if rates is None else _rates(rates, "--lr"), automatic=rates is None)
    default = own
    if not variants:
        default = "full,apex" if own == "full" else f"full,{own}"
    contenders = []
    for text in methods or [default]:
        if "=" in text:  # one method with its options
            contenders.append(_method(text, plain))
        else:
            contenders += [replace(plain, name=name) for name in listed(text)]
    contenders += [_variant(text, plain) for text in variants]
    if not contenders:
        raise UserError("--method names no method. Write it as --method full --method apex.")
    if not methods and len(variants) > 1 and whole_recipe(draft, contenders[1]) == recipe:
        del contenders[0]  # the first variant equals the recipe, and serves as the baseline
    seen = set()
    for contender in contenders:
        if contender.folder_name in seen:
            raise UserError(f"{contender.place} is given twice. Remove one.")
        seen.add(contender.folder_name)
        if len(contender.rates) != len(contenders[0].rates):
            raise UserError(
                f"{contender.place} has {len(contender.rates)} rates and `{contenders[0].label}` has "
                f"{len(contenders[0].rates)}. Give every method as many, so that all are tuned equally hard."
            )
    return tuple(contenders)


def _method(text: str, plain: Contender) -> Contender:
    name, *words = text.split()
    if "=" in name or "," in name or not all("=" in word for word in words):
        raise UserError(
            f"--method `{text}` is not one name followed by its options. Write it as 'apex k=0.25 stages=2'."
        )
    options = dict(word.removeprefix("method.").split("=", 1) for word in words)
    if "lr" in options:
        plain = replace(plain, rates=_rates(options.pop("lr"), f"--method `{text}`"), automatic=False)
    return replace(plain, name=name, options=tuple(f"{key}={value}" for key, value in options.items()))


def _variant(text: str, plain: Contender) -> Contender:
    place = f"--variant `{text}`"
    words = re.split(r"\s+(?=[^\s=]+=)", text.strip())  # a value may have spaces, as a list or a path does
    if not re.match(r"[^\s=]+=", words[0]):
        raise UserError(
            f"{place} is not keys with values. Write it as 'optimizer.name=muon method.name=full'."
        )
    keys = dict(word.split("=", 1) for word in words)
    for key, remedy in _SHARED.items():
        if key in keys:
            raise UserError(f"{place}: `{key}` is the same for all of a comparison's methods. {remedy}.")
    for section, inner in (("method", "name"), ("optimizer", "lr")):
        if section in keys and re.search(rf"\b{inner}\b", keys[section]):
            raise UserError(f"{place}: give `{section}.{inner}=...` as a key of its own.")
    given = [keys.pop(key) for key in ("optimizer.lr", "lr") if key in keys]
    if given == ["auto"]:
        plain = replace(plain, rates=_FACTORS, automatic=True)
    elif given:
        rates = _rates(",".join(given), place)
        if len(rates) == 1 and len(plain.rates) > 1:  # the common grid, moved to have that rate in its middle
            rates = tuple(rounded(rate * rates[0] / geometric_mean(plain.rates)) for rate in plain.rates)
        plain = replace(plain, rates=rates, automatic=False)
    name = keys.pop("method.name", plain.name)
    words = [f"{key}={value}" for key, value in keys.items()]
    for word in words:
        override_layer(word)  # raises if the value cannot be read
    options = tuple(word.removeprefix("method.") for word in words if word.startswith("method."))
    others = tuple(word for word in words if not word.startswith("method."))
    return replace(plain, name=name, options=options, keys=others, given_as=place)


def _rates(text: str, place: str) -> tuple[float, ...]:
    try:
        rates = {float(f"{float(each):g}") for each in listed(text)}  # rounded as in a run's folder name
    except ValueError:
        rates = set()
    if not rates or not all(0 < rate < math.inf for rate in rates):
        raise UserError(f"{place}: `{text}` is not a list of rates above zero. Write it as 5e-5,1e-4,2e-4.")
    return tuple(sorted(rates))
