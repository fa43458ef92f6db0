import weakref
from unittest import mock

from apex_composer.training import export, trainer


def test_the_training_model_is_freed_before_the_export_builds_its_own(recipes):
    weights, alive, build, merge = [], [], trainer.build_model, export.plain_model

    def building(*arguments, **options):
        model = build(*arguments, **options)
        weights.append(weakref.ref(model.lm_head.weight))
        return model

    def merging(*arguments, **options):
        alive.append(weights[0]() is not None)
        return merge(*arguments, **options)

    with (
        mock.patch.object(trainer, "build_model", building),
        mock.patch.object(export, "plain_model", merging),
    ):
        recipes.new("max_duration=3ba").train()
    assert alive == [False]
