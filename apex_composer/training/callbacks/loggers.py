"""The recipe's experiment trackers, as Composer's loggers."""

import hashlib
import os
from importlib.util import find_spec
from typing import Any

from apex_composer.compat.wandb import restore_get_url
from apex_composer.errors import UserError
from apex_composer.runs.recipe.keys import Recipe
from apex_composer.runs.recipe.merging import merged
from apex_composer.runs.start import folder_of

_CLASSES = {"wandb": "WandBLogger", "tensorboard": "TensorboardLogger", "mlflow": "MLFlowLogger"}


def missing_logger(recipe: Recipe) -> str | None:
    absent = [name for name in recipe.loggers.model_dump(exclude_none=True) if find_spec(name) is None]
    return f"`loggers.{absent[0]}` needs a package: pip install {absent[0]}" if absent else None


def _defaults(name: str, recipe: Recipe) -> dict[str, Any]:
    """A logger's default arguments. They keep its files in the run folder, and let a resumed run continue its log."""
    folder = folder_of(recipe).path.resolve()
    if name == "wandb":
        restore_get_url()
        os.environ.setdefault("WANDB_ERROR_REPORTING", "false")  # it goes to a third party
        run_id = hashlib.sha256(f"{folder} {recipe.model} {recipe.method}".encode()).hexdigest()[:16]
        return {"init_kwargs": {"id": run_id, "resume": "allow", "dir": str(folder)}}
    if name == "mlflow":
        os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")
        store = os.environ.get("MLFLOW_TRACKING_URI", f"sqlite:///{folder / 'mlflow.db'}")
        return {"tracking_uri": store, "resume": True}
    return {"log_dir": str(folder / "tensorboard")}


def build_loggers(recipe: Recipe) -> list[Any]:
    import composer.loggers

    if missing := missing_logger(recipe):
        raise UserError(missing)
    loggers = []
    for name, options in recipe.loggers.model_dump(exclude_none=True).items():
        arguments = merged(_defaults(name, recipe), options, None)
        try:
            loggers.append(getattr(composer.loggers, _CLASSES[name])(**arguments))
        except (TypeError, ValueError) as error:
            raise UserError(
                f"`loggers.{name}`: {error}. Its keys are the arguments of Composer's {_CLASSES[name]}."
            ) from None
    return loggers
