"""Fits any model through Lightning: as one batch if it can be, or else table by table."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from copy import deepcopy
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any, Self, TypeVar

import torch
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import Logger, TensorBoardLogger
from torch import Tensor

from mortnet.core.batch import Batch, Run
from mortnet.core.bootstrap import Bootstrapped
from mortnet.core.description import Description
from mortnet.core.fits import Fits, Separate, Stack, Variants, solved, solves_batches
from mortnet.core.joint import JointModel
from mortnet.core.model import Model, build_on, follows_gradient, has_solver
from mortnet.core.needs import several_needed
from mortnet.core.refit_cache import RefitCache
from mortnet.core.submodels import submodels_of
from mortnet.core.windows import Windows
from mortnet.data.container import MortalityData
from mortnet.data.populations import Populations
from mortnet.errors import MortnetError, listing, one_line
from mortnet.files import as_path
from mortnet.kernels.progress import LinAlgError, Solver
from mortnet.notices import Notice
from mortnet.settings.processes import is_follower, wants_several
from mortnet.training.callbacks import Bar, Convergence, FinalCheckpoint
from mortnet.training.data_module import TableDataModule
from mortnet.training.devices import DEVICE_KEYS, across_devices, on_one_device
from mortnet.training.held_out import trend_error
from mortnet.training.logging import Curves, log_pictures, log_series
from mortnet.training.mini_batches import MiniBatchDataModule, MiniBatchPlan
from mortnet.training.options import TrainerOptions
from mortnet.training.plans import GradientPlan, SolverPlan, TrainingPlan, seed_generators
from mortnet.training.resuming import ResumeFolder
from mortnet.training.search_runs import SearchRuns, Table, safe_name
from mortnet.training.trainer import SOLVER_KEYS, checked_arguments, run, run_plainly

_MAX_EPOCHS = 10_000
_PATIENCE = 20
_MINI_BATCH_EPOCHS = 100
_MINI_BATCHES = {"batch_size": 32, "tolerance": 0.05}
# The years that are held out if a callback watches `val_loss`, and the user names no number.
_VALIDATION_YEARS = 5
# A run may be resumed with other values of these arguments.
_PLACEMENT = ("accelerator", "devices", "num_nodes", "strategy", "max_time")
_Model = TypeVar("_Model", bound=Model)
_Result = TypeVar("_Result")
_CPU = torch.device("cpu")


class Runner:
    """A context in which any number of fits share one device, the loggers and the callbacks."""

    def __init__(self, options: TrainerOptions, load_model: Callable[[str], Model]) -> None:
        #: The function that returns the fitted model in a checkpoint, for another model to start from.
        self.load_model = load_model
        self._arguments = checked_arguments(options.trainer or {})
        self.options = options
        self.device = options.device()
        self._writes = not is_follower(self._arguments)
        self._curves = (
            Curves(as_path(options.log_dir)) if options.log_dir is not None and self._writes else None
        )
        self._folder = None if options.resume_dir is None else ResumeFolder(as_path(options.resume_dir))
        self._bar = Bar() if options.progress and self._writes else None
        self._search: SearchRuns | None = None
        self._searches: Counter[str] = Counter()
        #: The cache that a caller sets before it fits many tables that differ only in their last year.
        self.refit_cache: RefitCache | None = None
        #: The notices of arguments that had no effect.
        self.warnings: list[str] = []

    def __enter__(self) -> Self:
        if self._bar:
            self._bar.display.start()
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        if self._folder and failure is None and self._writes:
            self._folder.clear()
        if self._bar:
            self._bar.display.stop()
        for logger in self._loggers:
            logger.finalize("failed" if failure else "success")
        if self._curves:
            self._curves.experiment.close()

    @property
    def _loggers(self) -> list[Logger]:
        given = self._arguments.get("logger")
        return [*([self._curves] if self._curves else ()), *(given if isinstance(given, list) else ())]

    def announce(self, activity: str) -> None:
        """Show on the progress bar what the next fits are part of."""
        if self._bar:
            self._bar.activity = activity

    def log_series(self, curve: str, values: Mapping[int, float]) -> None:
        log_series(self._loggers, curve, values)

    @contextmanager
    def searching(
        self, model: Model, data: Populations, keys: Sequence[str], fold_name: Callable[[Table], str]
    ) -> Iterator[SearchRuns | None]:
        """Give each candidate and fold its own TensorBoard run within this context, and yield those runs."""
        if self._curves:
            name = f"search {model.name} to {data.years[-1]}"
            self._searches[name] += 1
            if self._searches[name] > 1:
                name += f" no. {self._searches[name]}"
            self._search = SearchRuns(self._curves.folder / safe_name(name), model.name, keys, fold_name)
        try:
            yield self._search
        finally:
            self._search = None

    def _search_run(
        self, model: Model, variants: Variants, tables: Sequence[Table], *, is_batch: bool
    ) -> AbstractContextManager[None]:
        """Return the context in which these fits log to their run of a search.

        A candidate's members, and a batch that is solved for another one, stay in the run that is open.
        """
        if not (self._curves and self._search) or model.name != self._search.model:
            return nullcontext()
        if is_batch and self._curves.run != self._curves.folder:
            return nullcontext()
        return self._curves.writing_to(self._search.of_fit(model, variants, tables))

    def log_pictures(self, description: Description) -> None:
        for logger in self._loggers:
            if isinstance(logger, TensorBoardLogger):
                log_pictures(logger, description.pictures)

    def train(self, model: Model, windows: Windows, seed: int, variants: Variants = ({},)) -> Fits:
        """Fit each variant of a model to each window, and return the fits on the CPU.

        The model itself is left as it is.
        """
        if isinstance(model, JointModel):
            raise MortnetError(several_needed(model.name))
        if solves_batches(model):
            with self._search_run(model, variants, windows.data, is_batch=True):
                plan = self._solve(
                    model, lambda run: solved(model, windows, variants, run), windows, seed, variants
                )
            return _solver_result(plan, model).to(_CPU)
        models = [
            self._train_on_table(model.cloned(**changes), data, seed)
            for changes, data in product(variants, windows.data)
        ]
        tables = [*windows.data] * len(variants)
        if windows.wanted != "points":
            for fitted, data in zip(models, tables, strict=True):
                self._bootstrap(fitted, data, seed)
        return Separate(models, tables, _CPU)

    def updated_forecasts(self, model: Model, windows: Windows, steps: int, seed: int) -> Tensor | None:
        """Return a fitted model's forecasts after each window's one more year, if it needs no refit."""
        plan = self._solve(model.cloned(), partial(model._updated_forecasts, windows, steps), windows, seed)
        forecasts = _solver_result(plan, model)
        return None if forecasts is None else forecasts.to(_CPU)

    def _bootstrap(self, model: Model, data: MortalityData, seed: int) -> None:
        """Fit any replicates of a model that was fitted on its own table, in the same way."""
        if not isinstance(model, Bootstrapped):
            return
        if fits := [
            self._train_on_table(unfitted, table, seed) for unfitted, table in model.replicates(data, seed)
        ]:
            model.keep_replicates(fits)

    def train_jointly(self, model: JointModel, data: Populations, seed: int) -> JointModel:
        """Fit a joint model in place, to the populations on one grid of ages."""
        return self._train_on_table(model, data._aligned, seed)

    def train_on(self, model: _Model, data: Populations, seed: int) -> _Model:
        """Fit a model in place, to the populations as they are. It takes them from `batch.data`."""
        return self._train_on_table(model, data, seed)

    def resumed(self, model: Model, windows: Windows, how: object, work: Callable[[], _Result]) -> _Result:
        """Return the result of `work`, in plain lists and numbers, or the one that a killed run saved."""
        if self._folder is None:
            return work()
        return self._folder.result(
            model, windows, (how, _result_arguments(self._arguments)), work, keep=self._writes
        )

    def joint_forecaster(self, model: JointModel, data: Populations, steps: int, seed: int) -> JointModel:
        """Return the joint model that forecasts `steps` periods: the fitted model itself, or its refit."""
        refit = model.for_horizon(steps)
        return self.train_jointly(refit, data, seed) if isinstance(refit, JointModel) else model

    def forecaster(self, fits: Fits, windows: Windows, steps: int, seed: int) -> Fits:
        """Return the fits that forecast `steps` periods: these fits, or their refits, which are made here."""
        if isinstance(fits, Stack):
            if (refit := fits.model.for_horizon(steps)) is None:
                return fits
            with self._search_run(refit, fits.variants, windows.data, is_batch=True):
                return self.train(refit, windows, seed)
        models = []
        for model, data in zip(fits.models, fits.data, strict=True):
            if (refit := model.for_horizon(steps)) is None:
                models.append(model)
            elif solves_batches(refit):
                models.append(self.train(refit, Windows([data], self.device, windows.wanted), seed)[0])
            else:
                models.append(self._train_on_table(refit, data, seed))
        return fits if models == [*fits.models] else Separate(models, fits.data, _CPU)

    def _train_on_table(self, model: _Model, data: MortalityData | Populations, seed: int) -> _Model:
        """Fit a model in place."""
        with self._search_run(model, [{}], [data], is_batch=False):
            return self._train_in_place(model, data, seed)

    def _train_in_place(self, model: _Model, data: MortalityData | Populations, seed: int) -> _Model:
        """Fit a model with the Trainer's arguments that it and the user give.

        If years are held out, a copy first finds on them how many epochs to train for.
        """
        given = checked_arguments(model.trainer_defaults) | self._arguments
        arguments = {"callbacks": [], **given}
        precision = str(arguments.get("precision", "64"))
        if precision.endswith("16-true"):
            raise MortnetError(f"trainer.precision={precision} is too coarse for rates; use bf16-mixed")
        # The batch is made in its precision. Lightning would try to convert it again, and cannot.
        if precision.startswith("64"):
            arguments.pop("precision", None)
        is_float32 = not precision.startswith("64") and follows_gradient(model)
        batch = Batch(
            data, self.device, Run(seed, runner=self), torch.float32 if is_float32 else torch.float64
        )
        monitors = [each for each in arguments["callbacks"] if getattr(each, "monitor", None) == "val_loss"]
        years = arguments.pop("validation_years", _VALIDATION_YEARS if monitors else 0)
        patience = arguments.pop("patience", _PATIENCE)
        trial = None
        others = [each for each in arguments["callbacks"] if each not in monitors]
        if years and follows_gradient(model):
            callbacks = [*arguments["callbacks"]]
            if not any(isinstance(each, EarlyStopping) for each in monitors):
                callbacks.append(EarlyStopping("val_loss", patience=patience, check_on_train_epoch_end=False))
            trial = deepcopy(model)
            best = self._fit(trial, TableDataModule(batch, years), arguments | {"callbacks": callbacks})
            arguments |= {"max_epochs": best, "min_epochs": None} if best else {}
        self._fit(model, TableDataModule(batch), arguments | {"callbacks": others})
        if trial is not None:
            model.converged = trial.converged
            model.error_over_trend = trial.error_over_trend
        model.converged = model.converged and all(part.converged for part in submodels_of(model).values())
        return model.to(_CPU, torch.float64).eval()

    def _fit(self, model: Model, tables: TableDataModule, arguments: dict[str, Any]) -> int:
        """Train the model, and return the number of epochs with the lowest validation loss, or else zero."""
        batch = tables.training
        seed = tables.training.run.seed
        with _seeded(seed, self.device):
            model.converged = True
            model.iterations = 0
            build_on(model.train(), batch)
            if has_solver(model):
                exact = replace(batch, dtype=torch.float64)
                solver = self._solve(
                    model, lambda run: model.solve(replace(exact, run=run)), batch.windows, seed
                )
                model.converged = model.converged and solver.finished
                model.iterations = model.iterations or solver.steps
            if not (follows_gradient(model) and any(part.requires_grad for part in model.parameters())):
                return 0
            arguments = arguments | ({} if tables.validation else {"limit_val_batches": 0})
            examples = model.to(dtype=batch.dtype).examples(batch)
            if examples is None:
                best = self._train_full_batch(model, tables, arguments)
            else:
                best = self._train_mini_batches(model, tables, examples, arguments)
            model.zero_grad()
        return best

    def _train_mini_batches(
        self, model: Model, tables: TableDataModule, examples: Sequence[Tensor], arguments: dict[str, Any]
    ) -> int:
        """Minimise the loss on mini-batches, and return the best number of epochs."""
        batch = tables.training
        arguments = {"max_epochs": _MINI_BATCH_EPOCHS, **arguments}
        size, tolerance = (arguments.pop(key, usual) for key, usual in _MINI_BATCHES.items())
        plan = MiniBatchPlan(model, batch.run.seed)
        how = (
            plan.seed,
            size,
            batch.dtype,
            arguments.get("precision"),
            batch.data.labels if batch.is_joint else (),
        )
        self._run(
            plan, across_devices(arguments), MiniBatchDataModule(tables, examples, size), batch.windows, *how
        )
        model.converged = plan.record.converged(tolerance)
        model.iterations = len(plan.record.losses)
        if best := plan.record.best_epochs:
            model.error_over_trend = plan.record.held_out_errors[best - 1] / trend_error(
                batch, *tables.validation
            )
        return plan.record.best_epochs

    def _train_full_batch(self, model: Model, tables: TableDataModule, arguments: dict[str, Any]) -> int:
        """Minimise the loss on the whole table, and return the best number of epochs."""
        rule = Convergence()
        batch = tables.training
        unused = [f"trainer.{key}" for key in _MINI_BATCHES if key in arguments]
        self._warn_of_unused(model, "trains on the whole table,", unused)
        arguments = {"max_epochs": _MAX_EPOCHS, **on_one_device(arguments, self.device)}
        arguments = {key: value for key, value in arguments.items() if key not in _MINI_BATCHES}
        arguments["callbacks"] = [*arguments["callbacks"], rule]
        trainer = self._run(GradientPlan(model), arguments, tables, batch.windows, "gradient", batch.run.seed)
        stopped_early = any(callback.stopped_epoch for callback in trainer.early_stopping_callbacks)
        model.converged = rule.reached or stopped_early
        model.iterations = trainer.current_epoch
        return rule.best_epochs

    def _solve(
        self,
        model: Model,
        start: Callable[[Run], Solver[Any]],
        windows: Windows,
        seed: int,
        variants: Variants = (),
    ) -> SolverPlan:
        """Run the solver that `start` makes, and return its plan, which holds the result."""
        plan = SolverPlan(model, lambda resumed: start(Run(seed, resumed, self, self.refit_cache)))
        training = model.spec.having("training")
        # A solver that has its parts trained by gradient leaves the user's arguments, and resuming, to those.
        delegates = any(getattr(model.settings, key) == "lightning" for key in training)
        resumes = self._folder is not None and model.resumable and not delegates
        if not (self._arguments or resumes):
            with _naming_breakdowns(model):
                run_plainly(plan, self.device.type, [self._bar] if self._bar else [], self._loggers)
            return plan
        alone = on_one_device(self._arguments, self.device)
        usable = ("accelerator", *DEVICE_KEYS) if delegates else SOLVER_KEYS
        arguments = {key: value for key, value in alone.items() if key in usable}
        given = arguments.get("callbacks", [])
        arguments["callbacks"] = [
            each
            for each in given
            if not isinstance(each, EarlyStopping) and getattr(each, "monitor", None) != "val_loss"
        ]
        unused = [f"trainer.{key}" for key in alone if key not in arguments]
        unused += [type(each).__name__ for each in given if each not in arguments["callbacks"]]
        if not (delegates or follows_gradient(model)):
            advice = f"give model.{training[0]}=lightning to train it by Lightning" if training else ""
            self._warn_of_unused(model, "has a solver, which stops by its own rule", unused, advice)
        if savers := [each for each in arguments["callbacks"] if isinstance(each, ModelCheckpoint)]:
            arguments["callbacks"].append(FinalCheckpoint(savers))
        self._run(plan, arguments, None, windows if resumes else None, variants, seed)
        return plan

    def _warn_of_unused(self, model: Model, reason: str, unused: list[str], advice: str = "") -> None:
        """Warn of the arguments that mean nothing to a fit without mini-batches."""
        notices = []
        if unused:
            finding = f"{model.name} {reason} and takes no notice of"
            text = f"{finding} {listing(unused)}"
            plain = f"{finding} some of the training settings"
            notices.append(Notice("unused_arguments", text, advice, plain=plain, topic=finding))
        if wants_several(self._arguments):
            text = f"{model.name} has no mini-batches to share out, so it runs on one device"
            notices.append(Notice("one_device", text, advice or "to use several, sweep with a job on each"))
        self.warnings += [notice for notice in notices if notice not in self.warnings]

    def _run(
        self,
        plan: TrainingPlan,
        arguments: dict[str, Any],
        tables: TableDataModule | None,
        windows: Windows | None,
        *how: object,
    ) -> Any:
        """Run a plan, and return its Trainer.

        If `windows` are given, the fit can be resumed. Its saved state is identified by them and by `how`.
        """
        resuming = None
        if self._folder and windows:
            # A fit with held-out years can have the same training years as an earlier origin's whole fit.
            held_out = [batch.windows for batch in tables.validation] if tables else []
            resuming = self._folder.callback(
                plan.model, [windows, *held_out], *how, _result_arguments(arguments)
            )
        callbacks: list[Callback] = [*arguments["callbacks"], *filter(None, [self._bar, resuming])]
        if isinstance(arguments.get("accelerator", ""), str):
            arguments = arguments | {"accelerator": self.device.type}
        chosen = arguments | {"callbacks": callbacks, "logger": self._loggers or arguments.get("logger")}
        with _naming_breakdowns(plan.model):
            return run(plan, chosen, tables, resuming.earlier() if resuming else None)


def _solver_result(plan: SolverPlan, model: Model) -> Any:
    """Return the result of the model's solver, and refuse a solver that a callback stopped before its end."""
    if not plan.finished:
        raise MortnetError(f"a callback stopped {model.name} before its solver had a fit")
    return plan.release()


def _result_arguments(arguments: Mapping[str, Any]) -> list[tuple[str, Any]]:
    """Return the Trainer's arguments that could change a result, as far as runs can compare them."""
    plain = {key: value for key, value in arguments.items() if isinstance(value, int | float | str)}
    return sorted((key, value) for key, value in plain.items() if key not in _PLACEMENT)


@contextmanager
def _naming_breakdowns(model: Model) -> Iterator[None]:
    """Turn a failure of linear algebra into an error that names the model."""
    try:
        yield
    except LinAlgError as error:
        raise MortnetError(f"{model.name} broke down numerically: {one_line(error)}") from error


@contextmanager
def _seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Seed torch's global generators for a model that draws from them, and restore them afterwards."""
    gpus = [device] if device.type == "cuda" else []
    with torch.random.fork_rng(gpus, device_type="cuda"), torch.inference_mode(False), torch.enable_grad():
        seed_generators(seed, device)
        yield
