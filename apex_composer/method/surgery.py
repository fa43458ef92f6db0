"""Putting APEX on a model, and taking it off."""

from torch import nn
from torch.distributed.fsdp import FSDPModule, FullyShardedDataParallel
from torch.nn.parallel import DistributedDataParallel

from apex_composer.method import boundary
from apex_composer.method.budget import freeze_all_but, plan_budget
from apex_composer.method.expansion import Expansion, projections
from apex_composer.method.settings import LARGEST_K, Settings
from apex_composer.model.decoder import find_language_model
from apex_composer.model.layout import sites_of
from apex_composer.parallel import reshard

_WRAPPERS = (DistributedDataParallel, FSDPModule, FullyShardedDataParallel)


def attach(
    model: nn.Module, decoder: nn.Module, settings: Settings, seed: int
) -> tuple[list[Expansion], float]:
    """Give each site an idle `Expansion`. Return them and the K in use, which a budget may have lowered."""
    if any(isinstance(module, _WRAPPERS) for module in model.modules()):
        raise ValueError("DDP or FSDP would never sync operators added now. Call apply_apex before wrapping.")
    if any(isinstance(module, Expansion) for module in model.modules()):
        raise ValueError("APEX is already attached to this model. Call fuse_apex(model) first.")
    # Every site is checked before the first is changed.
    possible, k = sites_of(decoder, LARGEST_K if settings.budgeted else settings.k), settings.k
    sites = [
        site
        for site in possible
        if all(linear.weight.requires_grad for linear in projections(decoder, site, sliced=settings.budgeted))
    ]
    if possible and not sites:
        raise ValueError("Every site has a frozen projection, so APEX would do nothing. Unfreeze some.")
    if settings.budgeted:
        if sites != possible:
            raise ValueError(
                "Under a budget APEX decides what is frozen. Unfreeze the layers, or drop `trainable`."
            )
        holder = find_language_model(model, decoder)
        budget = plan_budget(holder, decoder, settings, seed)
        sites, k = budget.sites, min(k, budget.k)
        vars(holder)["apex_frozen"] = freeze_all_but(holder, budget.outer)
    return [Expansion(decoder.get_submodule(site.block), site, settings) for site in sites], k


def fuse_apex(model: nn.Module) -> nn.Module:
    """Fuse APEX's operators into the weights (Eq. 16) and remove them, in place, and return `model`.

    The model computes what it did before, and has its original modules and state dict keys again. What a budget
    froze is unfrozen. A model without APEX is left as it is. Under FSDP2 every rank must make the call.
    """
    reshard(model)
    loops = [
        vars(module)["apex_hooks"].own_loop for module in model.modules() if "apex_hooks" in vars(module)
    ]
    for module in model.modules():
        for name in ("apex_hooks", "apex_ballot"):
            if name in vars(module):
                vars(module).pop(name).remove()
    expansions = [each for each in model.modules() if isinstance(each, Expansion) and each is not model]
    boundary.fold_stored_weights(expansions)
    boundary.fuse(expansions)
    for expansion in expansions:
        expansion.detach()
    for module in model.modules():
        for name in vars(module).pop("apex_frozen", ()):
            module.get_parameter(name).requires_grad_(True)
    for loop in filter(None, loops):  # last, so that what did train can still be saved
        loop.check_acted(" They are now removed, and the model is as training without APEX left it.")
    return model
