import weakref
from unittest import mock

from apex_composer.export import model_folder
from apex_composer.training import trainer
from tests.runner import assert_equal_to_rounding


def test_the_training_model_is_freed_before_the_export_builds_its_own(recipes):
    weights, alive, build, merge = [], [], trainer.build_model, model_folder.plain_model

    def building(*arguments, **options):
        model = build(*arguments, **options)
        weights.append(weakref.ref(model.lm_head.weight))
        return model

    def merging(*arguments, **options):
        alive.append(weights[0]() is not None)
        return merge(*arguments, **options)

    with (
        mock.patch.object(trainer, "build_model", building),
        mock.patch.object(model_folder, "plain_model", merging),
    ):
        recipes.new("max_duration=3ba").train()
    assert alive == [False]


def _whole_parameters_left(run):
    originals, build = [], trainer.build_model

    def building(*arguments, **options):
        model = build(*arguments, **options)
        # APEX's operators are whole on every rank by design.
        originals.extend(each for name, each in model.named_parameters() if ".apex_" not in name)
        return model

    with mock.patch.object(trainer, "build_model", building):
        run.here()
    return len(originals), sum(parameter.numel() for parameter in originals)


def test_no_rank_keeps_whole_parameters_under_fsdp_and_ropes_own_state_leaves_the_meta_device(recipes, ranks):
    rope = "{rope_type: longrope, factor: 2.0, short_factor: [1.0, 2.0], long_factor: [3.0, 4.0]}"
    changes = (f"model.config_overrides.rope_scaling={rope}", "max_duration=3ba")
    run = recipes.new("parallelism=fsdp", *changes)
    assert ranks.run(_whole_parameters_left, run) == [(21, 0)] * 2
    assert_equal_to_rounding(run, recipes.new(*changes).train())
