"""The one runner behind every command: lock, checkpoint, cluster, outputs and report."""

import dataclasses
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, partial
from typing import Any

import click

from gmrfscale.cli.exits import exit_code, explained
from gmrfscale.cli.invocation import Invocation
from gmrfscale.cli.outputs import REPORT_FORMAT, check_outputs, write_json, write_outcome
from gmrfscale.cli.run import Outcome
from gmrfscale.engine.checkpoint import Checkpoint, checkpoint_url
from gmrfscale.engine.display import default_progress, log
from gmrfscale.engine.job import Job, use_job
from gmrfscale.engine.lock import Lock
from gmrfscale.engine.memory import format_size
from gmrfscale.engine.placement import DryRun, Placement, Resources
from gmrfscale.engine.plan import Plan
from gmrfscale.engine.scratch import chosen_scratch, not_shared, on_workers, temporary_store
from gmrfscale.engine.sharing import unshared
from gmrfscale.engine.store import ON_WORKERS, FileStore, MemoryStore, RecordsLost, Store
from gmrfscale.errors import GmrfWarning, InputError, JobError, redact
from gmrfscale.io.destination import resolve

REPORT_VERSION = 1
_WRITING_PASSES = 3
_ATTEMPTS = 3
_STATUS = {0: "finished", 1: "crashed", 2: "refused", 3: "failed"}


def execute(invocation: Invocation, resources: Resources, body: Callable[..., Outcome]) -> None:
    """Run a command's body as a batch job, and write what it returns."""
    with Placement(resources) as placement, ExitStack() as held:
        runner = _Runner(invocation, placement)
        runner.prepare(held)
        with runner.reporting(), explained():
            if resources.dry_run:
                runner.show_plan(body)
            else:
                runner.work(body)


class _Runner:
    def __init__(self, invocation: Invocation, placement: Placement) -> None:
        self.invocation, self.run, self.placement = invocation, invocation.run, placement
        self.scratch = chosen_scratch(self.run.scratch)
        self.progress = default_progress(logged=True, verbose=placement.resources.verbose)
        self.checkpoint: Checkpoint | None = None
        self.lock: Lock | None = None
        self.store: Store | None = None
        self.outcome: Outcome | None = None
        self.started = time.monotonic()
        self.report: dict[str, Any] = {"warnings": []}

    def prepare(self, held: ExitStack) -> None:
        """Make every check that needs no pixel, and take the lock."""
        self.checkpoint = self._find_checkpoint()
        check_outputs(self.invocation, self.checkpoint)
        if self.run.output and not self.placement.resources.dry_run:
            self.lock = held.enter_context(Lock(resolve(self.run.output).url))
            # The job that held the lock may have finished while this one waited.
            self.checkpoint = self._find_checkpoint()
            check_outputs(self.invocation, self.checkpoint)
        if self.checkpoint is not None and not self.run.restart:
            self.checkpoint.check()

    def show_plan(self, body: Callable[..., Outcome]) -> None:
        checkpoint = self.checkpoint
        resuming = checkpoint is not None and checkpoint.has_work and not self.run.restart
        store = checkpoint.store if checkpoint is not None and resuming else MemoryStore()
        job = Job(store, self.placement, resuming, self.progress, on_plan=self._start)
        with suppress(DryRun), use_job(job):
            body(self.run, **self.invocation.options)
        rows = {"runs on": self.placement.describe()}
        if (plan := self.placement.plan) is not None:
            rows = {
                "tiles": f"{plan.tiles:,} of {plan.tile} x {plan.tile} pixels",
                "levels": f"{plan.levels}",
                "passes": f"about {plan.passes:,}",
                "tasks": f"about {plan.tasks:,}",
                "memory per worker": f"up to {format_size(self._predicted_peak(plan))}",
                "scratch space": f"up to {format_size(plan.scratch_bytes)}",
            } | rows
        if checkpoint is not None and self.scratch != ON_WORKERS:
            rows["checkpoint"] = redact(checkpoint.url) + " (to be resumed)" * resuming
        click.echo("\n".join(f"{name:<19}{value}" for name, value in rows.items()))

    def work(self, body: Callable[..., Outcome]) -> None:
        checkpoint = self.checkpoint
        resumed = checkpoint is not None and checkpoint.open(restart=self.run.restart)
        self.report["resumed"] = resumed
        if checkpoint is not None and resumed:
            log(f"Resuming from {redact(checkpoint.url)}")
            if checkpoint.migrate():
                warnings.warn(
                    "The checkpoint was made by another revision of the algorithm. Its copy of the "
                    "input and any fitted model are kept, and the rest is computed again.",
                    GmrfWarning,
                    stacklevel=1,
                )
        try:
            outcome, written = self._attempt(body, _ATTEMPTS)
        except BaseException as error:
            failure = isinstance(error, Exception) and self.placement.explain(error)
            # Input that was refused would be refused again, and would block the corrected command.
            futile = isinstance(error, InputError) and self.outcome is None and not resumed
            self._leave_checkpoint(failure or error, futile)
            if failure:
                raise failure from None
            raise
        self.report |= self.placement.measure()
        if checkpoint is not None:
            checkpoint.remove()
        seconds = time.monotonic() - self.started
        closing = [redact(f"Wrote {', '.join(written)} in {seconds:.1f} s.")] if written else []
        click.echo("\n".join([*outcome.summary, *closing]))

    @contextmanager
    def reporting(self) -> Iterator[None]:
        """Write ``--report`` however the block ends."""
        show = warnings.showwarning

        def record(message: Any, *details: Any) -> None:
            self.report["warnings"].append(redact(str(message)))
            self.progress.clear()
            show(message, *details)

        with warnings.catch_warnings():
            warnings.showwarning = record  # type: ignore[assignment]
            try:
                yield
            except BaseException as error:
                with suppress(JobError):
                    self._write_report(error)
                raise
        self._write_report(None)

    def _find_checkpoint(self) -> Checkpoint | None:
        if self.run.output is None:
            return None
        folder = None if self.scratch == ON_WORKERS else self.scratch
        url = checkpoint_url(resolve(self.run.output).url, folder)
        return Checkpoint(url, *self.invocation.identity())

    def _job(self) -> Job:
        """Make the job. A remote cluster is joined only now, once the input has been checked."""
        placement, checkpoint = self.placement, self.checkpoint
        job = partial(Job, executor=placement, progress=self.progress, on_plan=self._start)
        if checkpoint is None:
            self.store = temporary_store(placement, self.scratch)
        elif self.scratch == ON_WORKERS or not self._is_shared(checkpoint):
            self.store = on_workers(placement)
        else:
            checkpoint.protect(one_machine=not placement.remote)
            self.store = checkpoint.store
            return job(self.store, resumable=True, on_step=checkpoint.flush_if_due)
        if not isinstance(self.store, FileStore):
            self.report["scratch"] = ON_WORKERS
            log(
                "Keeping intermediate results on the workers, so this job cannot resume if it is "
                "stopped or the whole cluster is lost. For that, give --scratch a shared folder or "
                "a bucket."
            )
        return job(self.store)

    def _is_shared(self, checkpoint: Checkpoint) -> bool:
        """Return whether every worker can use the checkpoint. It must if the user relies on it."""
        if (reason := unshared(self.placement, checkpoint.store.url)) is None:
            return True
        if self.scratch or checkpoint.store.remote:
            raise not_shared(checkpoint.store.url, reason)
        if checkpoint.has_work:
            raise JobError(
                f"The workers cannot see the checkpoint {checkpoint.url}. Resume on a cluster that "
                f"does, or add --restart to begin again. {reason}"
            )
        return False

    def _attempt(self, body: Callable[..., Outcome], attempts: int) -> tuple[Outcome, list[str]]:
        """Compute and write the result, starting over if the workers lose what they held."""
        try:
            with use_job(cache(self._job)), explained(), self.progress.whole_job():
                self.outcome = body(self.run, **self.invocation.options)
                return self.outcome, self._write(self.outcome)
        except RecordsLost:
            if attempts == 1:
                raise
        log("Intermediate results were lost with their workers; starting again")
        self.outcome = self.store = None
        return self._attempt(body, attempts - 1)

    def _start(self, plan: Plan) -> None:
        if self.placement.plan is None:
            plan = dataclasses.replace(plan, passes=plan.passes + _WRITING_PASSES)
            self.placement.start(plan)
            if plan.tiles > 1:
                tiles = f"{plan.tiles:,} tiles of {plan.tile}"
                log(f"{self.run.verb}: {tiles}, on {self.placement.describe()}")
            store = self.store
            if isinstance(store, FileStore) and (free := store.free_bytes()) < plan.scratch_bytes:
                warnings.warn(
                    f"The job may need up to {format_size(plan.scratch_bytes)} of scratch space, "
                    f"and {store.url} has {format_size(free)} free. --scratch moves it.",
                    GmrfWarning,
                    stacklevel=1,
                )

    def _predicted_peak(self, plan: Plan) -> int:
        return plan.peak_bytes(self.placement.worker_capacity().threads)

    def _write(self, outcome: Outcome) -> list[str]:
        provenance = self.invocation.provenance()
        if (plan := self.placement.plan) is not None:
            provenance["settings"]["tile"] = plan.tile
        if self.lock is not None:
            self.lock.check()
        self.report["summary"] = list(outcome.summary)
        self.report["attributes"] = dict(getattr(outcome.result, "attrs", {}))
        return write_outcome(self.invocation, outcome, provenance, self.checkpoint)

    def _leave_checkpoint(self, error: BaseException, futile: bool) -> None:
        with suppress(JobError):
            if self.checkpoint is None:
                return
            if futile or not self.checkpoint.has_work:
                # Tasks that are still running would write into the folder again.
                self.placement.close()
                self.checkpoint.remove()
            elif not isinstance(error, InputError):
                self.checkpoint.flush()
                place = self.checkpoint.url
                error.add_note(f"Finished work is kept in {place}; the same command resumes it.")

    def _write_report(self, error: BaseException | None) -> None:
        if self.run.report is None:
            return
        code, plan = exit_code(error), self.placement.plan
        planned = self.placement.resources.dry_run and error is None
        report = {
            "format": REPORT_FORMAT,
            "format_version": REPORT_VERSION,
            "status": "planned" if planned else _STATUS.get(code, "stopped"),
            "exit_code": code,
            "error": error and redact(str(error)),
            **self.invocation.provenance(),
            "output": self.run.output and redact(self.run.output),
            "seconds": round(time.monotonic() - self.started, 3),
            "plan": plan and dataclasses.asdict(plan),
            "predicted_peak_bytes": plan and self._predicted_peak(plan),
            "stages": self.progress.stages(),
            "passes": self.progress.passes,
            "items_computed": self.progress.computed,
            "items_resumed": self.progress.resumed,
        }
        write_json(self.run.report, report | self.report)
