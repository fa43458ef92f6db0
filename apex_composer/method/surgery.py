"""Putting APEX on a model, and taking it off."""

from torch import nn
from torch.distributed.fsdp import FSDPModule, FullyShardedDataParallel
from torch.nn.parallel import DistributedDataParallel

from apex_composer.method.budget import apply_budget
from apex_composer.method.expansion import Expansion, expansions_of
from apex_composer.method.settings import LARGEST_K, Settings
from apex_composer.method.upgrade import fold_old_weights
from apex_composer.model.decoder import find_decoder
from apex_composer.model.layout import sites_of
from apex_composer.model.slices import projections, write_slices
from apex_composer.parallel import reshard

_WRAPPERS = (DistributedDataParallel, FSDPModule, FullyShardedDataParallel)


def attach(model: nn.Module, settings: Settings, seed: int) -> float:
    """Give each site an idle `Expansion`. Return the K in use, which a budget may have lowered."""
    decoder = find_decoder(model)
    if any(isinstance(module, _WRAPPERS) for module in model.modules()):
        raise ValueError("DDP or FSDP would never sync operators added now. Call apply_apex before wrapping.")
    if expansions_of(model):
        raise ValueError("APEX is already attached to this model. Call fuse_apex(model) first.")
    # Every site is checked before the first is changed.
    k = settings.k
    possible = sites_of(decoder, LARGEST_K if settings.budgeted else k)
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
        sites, k = apply_budget(model, decoder, settings, seed)
    for site in sites:
        Expansion(decoder.get_submodule(site.block), site, settings)
    return k


def fuse_apex(model: nn.Module) -> nn.Module:
    """Fuse APEX's operators into the weights (Eq. 16) and remove them, in place, and return `model`.

    The model computes what it did before, and has its original modules and state dict keys again. What a budget
    froze is unfrozen. A model without APEX is left as it is. Under FSDP2 every rank must make the call.
    """
    reshard(model)
    complaints = [vars(m).pop("apex_handle").release() for m in model.modules() if "apex_handle" in vars(m)]
    expansions = expansions_of(model)
    fold_old_weights(expansions)
    write_slices(expansions)  # the parameters hold W̃ already
    for expansion in expansions:
        expansion.detach()
    for module in model.modules():
        for name in vars(module).pop("apex_frozen", ()):
            module.get_parameter(name).requires_grad_(True)
    if any(complaints):  # last, so that what did train can still be saved
        raise ValueError(
            f"{' '.join(filter(None, complaints))} The operators are removed, and the model is plain."
        )
    return model
