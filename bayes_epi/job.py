"""One analysis from its settings to its finished run folder."""

from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from inspect import signature

import pandas as pd
import torch
from matplotlib.figure import Figure
from rich.console import Console

from bayes_epi.config.settings import ModelSettings
from bayes_epi.data.detected import detecting
from bayes_epi.engine.checkpoint import Checkpoint
from bayes_epi.engine.device import choose_device
from bayes_epi.engine.distributed.shared_run import start_run
from bayes_epi.engine.distributed.workers import ALONE, Workers
from bayes_epi.engine.interrupts import SaveOnSignal
from bayes_epi.engine.memory import advising_on_memory, require_room, sampling_needs
from bayes_epi.engine.run import Observer, Run
from bayes_epi.engine.target import LOG_LIKELIHOOD, Target
from bayes_epi.errors import InputError
from bayes_epi.models import find_model
from bayes_epi.models.base import Analysis, Model
from bayes_epi.outputs.findings import Findings
from bayes_epi.outputs.fit_checks import FitChecks, by_observation, check_fit
from bayes_epi.outputs.posterior_file import write_posterior
from bayes_epi.outputs.provenance import fingerprint, without_paths
from bayes_epi.outputs.run_folder import RunFolder
from bayes_epi.outputs.summary import run_facts, summarise
from bayes_epi.outputs.tensorboard import TensorBoard, add_figure
from bayes_epi.outputs.terminal import showing_progress
from bayes_epi.parts.observations import Observations, WithLogLikelihood, from_all_workers
from bayes_epi.result import Result

SMALLER_DATA = "Use fewer rows or a smaller formula, or share the sites among workers on several machines."
FEWER_CHAINS = (
    "Memory grows with the chains and the draws. Lower sampler.chains in a new run, keep fewer draws with "
    "sampler.thin, lower sampler.checkpoint_every, or share the run among workers on several machines or GPUs."
)


@dataclass(frozen=True)
class Job:
    settings: ModelSettings
    analysis: Analysis
    device: torch.device
    workers: Workers = ALONE

    @classmethod
    def prepare(cls, settings: ModelSettings, workers: Workers = ALONE) -> "Job":
        _require_alike(workers, "settings", without_paths(settings.model_dump(mode="json")))
        sharing = {"workers": workers} if _shares_sites(settings, workers) else {}
        device = choose_device(settings.sampler.device, workers)
        if sharing and device.type == "cuda":
            torch.cuda.set_device(device)
        with torch.no_grad(), advising_on_memory(SMALLER_DATA), detecting() as read:
            analysis = find_model(settings.model).prepare(settings, device, **sharing)
        _require_alike(workers, "data", analysis.digests)
        if settings.checks.log_likelihood:
            _require_pointwise_likelihood(settings, analysis.observations)
        settings = settings.model_copy(update={"sampler": analysis.model.suited(settings.sampler)})
        return cls(settings, replace(analysis, notes=read + analysis.notes), device, workers)

    @torch.no_grad()
    def require_memory(self) -> None:
        """NUTS runs one chain at a time, and needs no more than the model's own blocks do for one."""
        sampler, model = self.settings.sampler, self._own_sampler(self.analysis.model.for_sizing())
        own = len(self.workers.share(sampler.chains)) if model.site_share.is_whole else sampler.chains
        with advising_on_memory(SMALLER_DATA):
            needs = sampling_needs(model, sampler, self.device, 1 if sampler.method == "nuts" else max(own, 1))
        with self.workers.failing_together():
            require_room(needs, sampler, self.device, FEWER_CHAINS)

    @advising_on_memory(FEWER_CHAINS)
    def start(self, folder: RunFolder) -> tuple[Run, Checkpoint]:
        """The run as its last checkpoint left it, or at its beginning."""
        checkpoint = Checkpoint(folder.checkpoint, fingerprint(self.settings, self.analysis.digests))
        self.analysis.model.choose(lambda choose: self.workers.first_does(lambda: checkpoint.remembered(choose)))
        run = start_run(self._target(), self.settings.sampler, self.device, self.workers)
        checkpoint.restore(run)
        if run.draws.count > run.most_draws:
            key = "draws" if run.settings.draws else "max_draws"
            raise InputError(f"{folder.path} already has {run.draws.count} draws. Set sampler.{key} to at least that.")
        return run, checkpoint

    @advising_on_memory(FEWER_CHAINS)
    def complete(self, folder: RunFolder, run: Run, checkpoint: Checkpoint, console: Console) -> Result:
        self.workers.first_does(lambda: folder.write_tables(self.analysis.tables))
        saver = SaveOnSignal(checkpoint)
        with ExitStack() as stack:
            displays = self._displays(stack, folder, run, console) if self.workers.is_first else []
            with saver.listening():
                run.complete([*displays, checkpoint, saver])
                checkpoint.save(run)
        run.reunite()
        model = self.analysis.model
        has_results = self.workers.is_first or not model.site_share.is_whole
        tables, checks = (model.final_tables(run), self._check_fit(run)) if has_results else ({}, FitChecks())

        def write() -> pd.DataFrame:
            result = self._write_results(folder, run, checkpoint, tables | checks.tables, checks)
            with result._opened_posterior():
                result._derive()
                result._announce(console)  # before the figures, which take longer than many a fit
                add_figure(folder, result._write_report(), run.iteration)
            folder.write_table("summary", result.summary().reset_index())  # last, since it marks the run as finished
            return result.summary()

        return Result(folder, self.workers.first_does(write))

    def _check_fit(self, run: Run) -> FitChecks:
        """NUTS keeps another state than the model's own, and gets none."""
        observations, wanted = self.analysis.observations, self.settings.checks
        if observations is None or self.settings.sampler.method == "nuts":
            return FitChecks()
        checks = FitChecks() if wanted.draws == 0 else check_fit(observations, run, wanted.draws)
        if not wanted.log_likelihood:
            return checks
        labels = by_observation(from_all_workers(observations.labels, self.analysis.model.site_share))
        return replace(checks, groups=checks.groups | {LOG_LIKELIHOOD: labels})

    def _displays(self, stack: ExitStack, folder: RunFolder, run: Run, console: Console) -> list[Observer]:
        board = TensorBoard(folder.tensorboard, run, folder.config.read_text(encoding="utf-8"), self._live_figure)
        return [stack.enter_context(closing(board)), stack.enter_context(showing_progress(console))]

    def _write_results(
        self, folder: RunFolder, run: Run, checkpoint: Checkpoint, tables: dict[str, pd.DataFrame], checks: FitChecks
    ) -> Result:
        extras = {"constant_data": self.analysis.constants, "predictions": self.analysis.model.final_arrays(run)}
        write_posterior(folder.posterior, run.draws, checkpoint.segments(), extras | checks.groups)
        notes = self.analysis.model.review(run) + checks.notes + self.analysis.notes
        folder.write_tables(tables)
        own = {"tables": [*self.analysis.tables, *tables], "settings": self.settings.model_dump(mode="json")}
        folder.write_facts(run_facts(run, notes) | own)
        return Result(folder, summarise(run))

    def _own_sampler(self, model: Model) -> Target:
        observations = self.analysis.observations
        return WithLogLikelihood(model, observations) if observations and self.settings.checks.log_likelihood else model

    def _target(self) -> Target:
        model = self.analysis.model
        if self.settings.sampler.method != "nuts":
            return self._own_sampler(model)
        from bayes_epi.kernels.nuts import NutsTarget  # Pyro is slow to import, and most runs need none

        return NutsTarget(model.joint, model.joint_start, model.quantities)

    def _live_figure(self, summary: pd.DataFrame) -> tuple[str, Figure]:
        plots = find_model(self.settings.model).plots(Findings(self.settings, summary, self.analysis.tables))
        name, plot = next(iter(plots.items()))
        return name, plot.figure()


def _shares_sites(settings: ModelSettings, workers: Workers) -> bool:
    """A model can share out its sites if its `prepare` takes `workers`."""
    sampler = settings.sampler
    can = "workers" in signature(find_model(settings.model).prepare).parameters and sampler.method != "nuts"
    if sampler.share == "sites" and not can:
        raise InputError(
            f"sampler.share: the model {settings.model} with the method {sampler.method} cannot share out sites. "
            "Use chains or auto."
        )
    shares = can and sampler.share != "chains" and workers.size > 1
    if shares and ":" in sampler.device:
        raise InputError("sampler.device: workers that share out sites need a GPU each. Use cuda, with no number.")
    return shares


def _require_pointwise_likelihood(settings: ModelSettings, observations: Observations | None) -> None:
    if observations is None:
        reason = f"this {settings.model} model has no health outcome to predict. Leave the key out"
    elif settings.sampler.method == "nuts":
        reason = "it needs the model's own sampler. Leave out sampler.method"
    else:
        reason = observations.no_likelihood
    if reason:
        raise InputError(f"checks.log_likelihood: {reason}.")


def _require_alike(workers: Workers, what: str, value: object) -> None:
    if any(theirs != value for theirs in workers.gather(value)):
        raise InputError(f"The workers have different {what}. Give each the same command and the same files.")
