"""Comparing methods on one phase of a project, and writing the winner back into the project's recipe."""

from apex_composer.errors import UserError
from apex_composer.runs.project import Project
from apex_composer.runs.recipe.keys import Recipe
from apex_composer.runs.recipe.loading import PHASES, Draft
from apex_composer.runs.recipe.merging import Keys, merged
from apex_composer.runs.recipe.phases import WHOLE_PROJECT, phase_layers, read_phases
from apex_composer.runs.recipe.secrets import without_secrets


def draft_to_compare(draft: Draft, name: str | None) -> Draft:
    """Return a plain recipe's draft, or else the named phase's, as a run by itself from the weights before it."""
    project = Project(read_phases(draft))
    if not project.phases:
        if name:
            raise UserError(f"--phase {name}: the recipe has no `phases`. Leave the flag out.")
        return draft
    if name not in project.names:
        raise UserError(f"A comparison takes one phase. Give --phase one of: {', '.join(project.names)}.")
    phase = project.phase(name)
    if not phase.after:
        return Draft(phase.layers)
    number = project.names.index(name)
    if not project.run(project.names[number - 1]).has_ended:
        others = " ".join(f"phases.{later}=null" for later in project.names[number:])
        raise UserError(
            f"--phase {name} begins where {phase.after} ends, and that has not finished. To train just so far, "
            f"give `train` the overrides `{others}`."
        )
    return Draft((*phase.layers, ("--phase", {"load_path": phase.after, "load_weights_only": True})))


def winning_keys(draft: Draft, name: str | None, winner: Recipe) -> Keys:
    """Return the recipe of the real run. For a phase, it is the project's, with that phase's keys changed."""
    won = winner.model_dump()
    if not name:
        return won
    own = Project(read_phases(draft)).phase(name).recipe().model_dump()
    changed = {key: value for key, value in won.items() if value != own[key] and key not in WHOLE_PROJECT}
    if "model" in changed:
        del changed["model"]["name_or_path"]
    phases = []
    for each, layers in phase_layers(draft).items():
        keys: Keys = {"name": each}
        for _, layer in layers:
            keys = merged(keys, layer, Recipe)
        if each == name:
            keys |= changed
        phases.append(without_secrets(keys))
    common = draft.keys()
    common.pop("max_duration", None)
    return without_secrets(common) | {PHASES: phases}
