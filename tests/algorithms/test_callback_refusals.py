"""What the callback cannot do, it refuses by name before the first step."""

from types import SimpleNamespace
from unittest import mock

import pytest
from transformers import Trainer, TrainingArguments

from apex_composer import APEXCallback
from tests.algorithms.trainer_script import Stream, build, own_accelerate_state, train
from tests.tiny import tiny_model


@pytest.fixture(autouse=True)
def accelerate_state():
    with own_accelerate_state():
        yield


@pytest.mark.parametrize(
    ("apex", "options", "message"),
    [
        ({"stages": 10}, {}, "10 stages do not fit in 9 batches"),
        ({"boundaries": [9]}, {}, "9ba is not before the run's end"),
        ({"boundaries": ["3ep"]}, {}, "3ep is not before the run's end"),
        ({"boundaries": [5, 2]}, {}, "must rise"),
        ({"boundaries": 5}, {}, r"must be a list, such as \[5\]"),
        ({"boundaries": [0.5]}, {}, "'0.5dur'"),
        ({"start": -1}, {}, "cannot be negative"),
        ({"boundaries": ["300tok"]}, {}, "include_num_input_tokens_seen"),
        ({"boundaries": ["1ep"]}, {"given": {"train_dataset": Stream()}}, "has no length"),
        ({"rewarm": "100tok"}, {}, "Give it in `ba`"),
        ({"assess_data": ["some text"]}, {}, "without `input_ids`"),
        (
            {},
            {"optim": "galore_adamw_layerwise"},
            "'galore_adamw_layerwise', which updates the weights inside",
        ),
        ({}, {"optim": "adalomo"}, "'adalomo'"),
        ({}, {"optim": "schedule_free_adamw"}, "'schedule_free_adamw', which moves the weights"),
        ({"trainable": 0.3}, {"optim": "paged_adamw_8bit"}, "quantises the moments"),
        ({}, {"callbacks": [APEXCallback()]}, "more than one APEXCallback"),
    ],
)
def test_bad_options_are_refused_and_leave_the_model_as_it_was(tmp_path, apex, options, message):
    model = tiny_model()
    with pytest.raises(ValueError, match=message):
        train(tmp_path, apex, {**options, "given": {"model": model, **options.get("given", {})}})
    first = tiny_model().state_dict()
    assert all(tensor.equal(first[name]) for name, tensor in model.state_dict().items())


@pytest.mark.parametrize(
    ("owner", "name", "value", "message"),
    [
        ("trainer", "is_deepspeed_enabled", True, "DeepSpeed"),
        ("state", "parallelism_config", SimpleNamespace(tp_size=2), "tensor parallelism"),
        ("state", "parallelism_config", SimpleNamespace(cp_size=2), "context parallelism"),
        ("args", "_n_gpu", 2, "DataParallel"),
        ("args", "use_liger_kernel", True, "Liger's fused FFN"),
        ("model", "hf_device_map", {"model": 0, "lm_head": 1}, "`device_map` over several devices"),
        ("model", "is_quantized", True, "a quantised model"),
    ],
)
@pytest.mark.pinned
def test_set_ups_that_need_gpus_are_refused_by_name(tmp_path, owner, name, value, message):
    """None can be built on a CPU, so each is marked as transformers would mark it, just before the callbacks hear."""

    class Marked(Trainer):
        def is_world_process_zero(self):
            owners = {
                "trainer": self,
                "state": self.accelerator.state,
                "args": self.args,
                "model": self.model,
            }
            assert owner == "model" or hasattr(owners[owner], name)
            setattr(owners[owner], name, value)
            return True

    with pytest.raises(ValueError, match=f"APEXCallback does not work with .*{message}"):
        build(tmp_path, {}, kind=Marked)


def test_peft_adapters_are_refused_by_name(tmp_path):
    from peft import LoraConfig, get_peft_model

    with pytest.raises(ValueError, match="PEFT adapters"):
        build(tmp_path, {}, given={"model": get_peft_model(tiny_model(), LoraConfig())})


def test_a_callback_that_is_added_late_says_where_it_belongs(tmp_path):
    trainer = build(tmp_path, None).trainer
    trainer.add_callback(APEXCallback())
    with pytest.raises(ValueError, match="Pass it to the constructor"):
        trainer.train()


def test_a_transformers_without_a_method_that_is_wrapped_is_refused(tmp_path):
    with (
        mock.patch.object(Trainer, "_load_best_model", None),
        pytest.raises(ValueError, match="_load_best_model"),
    ):
        Trainer(
            tiny_model(), TrainingArguments(str(tmp_path), report_to="none"), callbacks=[APEXCallback()]
        ).train()
