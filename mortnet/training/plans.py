"""The two LightningModules: one follows a model's gradient, and the other runs its own solver."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from itertools import count
from typing import Any, cast

import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from mortnet.core.batch import Batch
from mortnet.core.fits import Fits
from mortnet.core.model import Model, checked_forward
from mortnet.errors import MortnetError
from mortnet.kernels.progress import Progress, Solver
from mortnet.nn.losses import poisson_deviance
from mortnet.training.devices import leave_process_group_at_exit
from mortnet.training.held_out import squared_log_error
from mortnet.training.logging import log_progress, take_logged


def seed_generators(seed: int, device: torch.device) -> None:
    """Seed those of torch's global generators that a model on this device draws from."""
    torch.default_generator.manual_seed(seed)
    if device.type == "cuda":
        torch.cuda.default_generators[device.index].manual_seed(seed)


def _models_in(model: Model) -> list[Model]:
    """Return the model and any models among its submodules."""
    return [part for part in model.modules() if isinstance(part, Model)]


class TrainingPlan(LightningModule):
    """The LightningModule around a model, which a callback is given as `pl_module`."""

    model: Model

    def __init__(self, model: Model) -> None:
        super().__init__()
        self._modules["model"] = model
        #: The progress after the last step.
        self.progress: Progress | None = None

    def setup(self, stage: str) -> None:
        if self.trainer.world_size > 1:
            leave_process_group_at_exit()

    def transfer_batch_to_device(self, batch: Any, *_: Any) -> Any:
        """Return the batch as it is, since it makes its tensors on the device."""
        return batch


class GradientPlan(TrainingPlan):
    """Gradient training in which an epoch is one step of the optimiser on the whole table.

    It logs `train_loss`, `val_loss`, and the model's own values.
    """

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        #: The number of evaluations of the loss. A line search makes many in one step.
        self.evaluations = 0
        #: Whether a step is under way, in which case the parameters may be trial values of a line search.
        self.mid_step = False
        #: The squared error of the log rates in the held-out years, when they were last forecast.
        self.held_out_error: Tensor | None = None
        self._models = _models_in(model)

    def configure_optimizers(self) -> Any:
        epochs = self.trainer.max_epochs
        self.model.planned_epochs = epochs if epochs and epochs > 0 else None
        return self.model.configure_optimizers()

    def on_train_start(self) -> None:
        """Refuse an optimiser that cannot work with the scaled losses of float16."""
        is_scaled = getattr(self.trainer.precision_plugin, "scaler", None) is not None
        if is_scaled and any(isinstance(each, torch.optim.LBFGS) for each in self.trainer.optimizers):
            raise MortnetError(
                f"{self.model.name} is trained by L-BFGS, which cannot take trainer.precision=16-mixed; "
                "use 32-true, or another optimiser in configure_optimizers"
            )

    def configure_gradient_clipping(
        self, optimizer: Any, gradient_clip_val: float | None = None, gradient_clip_algorithm: Any = None
    ) -> None:
        """Clip as Lightning does, and also for a fused optimiser in mixed precision, which it refuses.

        A fused optimiser unscales the gradients in its own step, which would be too late for clipping.
        """
        precision = self.trainer.precision_plugin
        if not (gradient_clip_val and optimizer.defaults.get("fused")):
            super().configure_gradient_clipping(optimizer, gradient_clip_val, gradient_clip_algorithm)
            return
        if (scaler := getattr(precision, "scaler", None)) is not None:
            scaler.unscale_(optimizer)
        clip = (
            precision.clip_grad_by_value
            if gradient_clip_algorithm == "value"
            else precision.clip_grad_by_norm
        )
        clip(optimizer, gradient_clip_val)

    def checked_loss(self, batch: Batch) -> Tensor:
        """Return the model's loss, and refuse one that cannot be minimised."""
        loss = self.model.loss(batch)
        if not (isinstance(loss, Tensor) and loss.numel() == 1 and loss.requires_grad):
            raise MortnetError(
                f"the loss of {self.model.name} must be one number that depends on its parameters"
            )
        return loss

    def training_step(self, batch: Batch, *_: Any) -> Tensor:
        loss = self.checked_loss(batch)
        self.evaluations += 1
        own = take_logged(self._models)
        if not self.mid_step:
            self.mid_step = True
            self.progress = Progress("gradient", loss.detach())
            self.log("train_loss", loss.detach(), batch_size=1, prog_bar=True)
            self.log_dict(own, batch_size=1)
        return loss

    def optimizer_step(self, *arguments: Any, **options: Any) -> None:
        super().optimizer_step(*arguments, **options)
        self.mid_step = False

    def validation_step(self, batch: Batch, *_: Any) -> None:
        """Log the deviance, since a model's own loss may hold a penalty, or know only the training years."""
        log_rate = checked_forward(self.model, batch.years, batch.data)
        deviance = poisson_deviance(log_rate, batch.deaths, batch.exposure)
        self.held_out_error = squared_log_error(log_rate, batch)
        self.log("val_loss", deviance, batch_size=1, prog_bar=True, sync_dist=True)
        figures = {f"validation/{name}": value for name, value in take_logged(self._models).items()}
        if self.loggers:
            training = self.trainer.datamodule.training  # type: ignore[attr-defined]
            # The fit must not depend on whether it is logged, so this draws none of its random numbers.
            with torch.random.fork_rng(
                [self.device] if self.device.type == "cuda" else [], device_type="cuda"
            ):
                figures["deviance/training"] = (
                    Model.loss(self.model, training) / training.exposure.count_nonzero()
                )
            figures["deviance/validation"] = deviance / batch.exposure.count_nonzero()
            take_logged(self._models)
        self.log_dict(figures, batch_size=1, sync_dist=True)


class SolverPlan(TrainingPlan):
    """Manual optimisation: a step runs the solver up to its next report. The whole fit is one epoch."""

    def __init__(self, model: Model, start: Callable[[Mapping[str, Tensor]], Solver[Any]]) -> None:
        """Wrap a model's solver. `start` makes the solver, from any snapshot to resume."""
        super().__init__(model)
        self.automatic_optimization = False
        self._start = start
        # The model whose solver runs. A tuple keeps it from becoming a second submodule.
        self._given = (model,)
        self._resumed: Mapping[str, Tensor] = {}
        # The function that makes the current estimate, until a callback has asked for it.
        self._estimate: Callable[[], Any] | None = None
        self.finished = False
        self.steps = 0
        #: What the solver returned.
        self.result: Any = None

    @property
    def model(self) -> Model:  # type: ignore[override]
        """The model with the solver's current estimate. Of a batch of fits, it is the first."""
        self._update_model()
        return cast(Model, self._modules["model"])

    def _update_model(self) -> None:
        """Build the model for the solver's latest estimate, unless that has been done already."""
        estimate = self._estimate
        self._estimate = None
        # A model that is made of others also passes on their reports.
        if estimate and type(model := estimate()) is type(self._given[0]):
            self._modules["model"] = model

    def state_dict(self, *arguments: Any, **options: Any) -> Any:
        self._update_model()
        return super().state_dict(*arguments, **options)

    def named_modules(self, *arguments: Any, **options: Any) -> Any:
        """Yield the modules of the current estimate, through which torch also finds the parameters."""
        self._update_model()
        return super().named_modules(*arguments, **options)

    @contextmanager
    def without_estimate(self) -> Iterator[None]:
        """Replace the current estimate by the solver's own model, whose state a resumed fit loads."""
        current = self._estimate, self._modules["model"]
        self._estimate = None
        self._modules["model"] = self._given[0]
        try:
            yield
        finally:
            self._estimate, self._modules["model"] = current

    def configure_optimizers(self) -> None:
        return None

    def train_dataloader(self) -> Iterator[int]:
        """Return an endless count. The solver holds all the data, so a batch only triggers a step."""
        return count()

    def on_train_start(self) -> None:
        # This also makes the model's store of values, which the solver's views of the model then share.
        take_logged(self._given)
        # A `solve` that never yields has done its work by the time it returns.
        self._solver = self._start(
            {name: part.to(self.device) for name, part in self._resumed.items()}
        ) or iter(())

    def training_step(self, *_: Any) -> None:
        try:
            report = next(self._solver)
        except StopIteration as end:
            self._finish(end.value)
        else:
            self.steps += 1
            self.progress = report if isinstance(report, Progress | None) else Progress("solver", report)
            self._estimate = self.progress.estimate if self.progress else None
        if self.trainer.callbacks or self.loggers:  # type: ignore[attr-defined]
            self._log_step()

    def _finish(self, result: Any) -> None:
        """Keep the solver's result: its fits, or None if it has set the model's own parameters."""
        self.result = result
        self.finished = True
        self.trainer.should_stop = True
        given = self._given[0]
        self._estimate = (lambda: result[0]) if isinstance(result, Fits) else (lambda: given)

    def _log_step(self) -> None:
        if self.progress or self.finished:
            # The solver has made the step. This counts it, for callbacks that go by `global_step`.
            self.optimizers().step()  # type: ignore[union-attr]
        if self.progress and not self.finished:
            self.log("train_loss", self.progress.loss, batch_size=1, logger=False, prog_bar=True)
            log_progress(self.trainer.loggers, self.progress, self.steps)
        if own := {name: float(value) for name, value in take_logged(_models_in(self._given[0])).items()}:
            self.log_dict(own, batch_size=1, logger=False)
            for logger in self.loggers:
                logger.log_metrics(own, self.steps + self.finished)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["snapshot"] = dict((self.progress and self.progress.snapshot) or {})

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._resumed = checkpoint["snapshot"]

    def release(self) -> Any:
        """Return the solver's result, and drop every reference to the fit.

        A Trainer holds on to its last module, which must not keep a fit in memory.
        """
        result = self.result
        self.result = None
        self.progress = None
        self._estimate = None
        del self._modules["model"], self._given, self._solver, self._start
        return result
