"""Running the studies' jobs, and gathering their sections."""

import json
import logging
import os
import tempfile
from collections.abc import Hashable, Mapping, Sequence
from contextlib import closing
from dataclasses import asdict, dataclass, replace
from importlib import import_module
from pathlib import Path
from typing import Any, cast

from exactgym._support.files import PathLike, refuse_existing
from exactgym._support.progress import track
from exactgym.errors import InputError
from exactgym.experiments.jobs import Failure, run_jobs
from exactgym.experiments.paper.output import paths_taken, write_report
from exactgym.experiments.paper.store import Store, source_version
from exactgym.experiments.paper.study import Computation, Section, Study
from exactgym.experiments.paper.verdicts import Check, Verdict

NAMES = (
    *("table1", "table2", "table4", "table6", "table7", "example1", "example2"),
    *("figure2", "figure3", "figure5", "figure6", "figure7", "propositions"),
)
_STORE = ".unfinished"
_log = logging.getLogger("exactgym")


@dataclass(frozen=True)
class Reproduction:
    """The sections of a run, and the files that it wrote, the report first."""

    sections: tuple[Section, ...]
    files: tuple[Path, ...]

    @property
    def report(self) -> Path:
        return self.files[0]

    @property
    def failures(self) -> list[tuple[str, Check]]:
        """Each result that should match and does not, after its section's name."""
        checks = [(section.name, check) for section in self.sections for check in section.checks]
        return [(name, check) for name, check in checks if check.verdict is Verdict.FAILS]

    @property
    def passed(self) -> bool:
        return not self.failures

    def to_dict(self) -> dict[str, Any]:
        sections = {
            section.name: {
                "title": section.title,
                "shortcuts": list(section.shortcuts),
                "checks": [asdict(check) for check in section.checks],
            }
            for section in self.sections
        }
        return {"passed": self.passed, "files": list(map(str, self.files)), "sections": sections}


def reproduce(
    names: Sequence[str],
    out: PathLike,
    *,
    full: bool = False,
    cluster: str | None = None,
    workers: int | None = None,
    overwrite: bool = False,
) -> Reproduction:
    """Compute the paper's results, and write each beside the printed one with a verdict.

    A run that was interrupted resumes when it is called again with the same folder.

    Args:
        names: Which of `NAMES`; all of them if empty.
        out: The folder for `report.md` (`NAME.md` if there is one name), the CSV files and figures.
        full: Use the paper's numbers of instances and its grids.
        cluster: The address of a Dask scheduler to run on.
        workers: How many processes to run on this machine; by default one for each core.
        overwrite: Replace the files of an earlier run.
    """
    studies = {name: _study(name) for name in _chosen(names)}
    folder = _usable_folder(out)
    if not overwrite:
        for path in paths_taken(folder, list(studies)):
            refuse_existing(path)
    plans = {name: study.jobs(full) for name, study in studies.items()}
    jobs = list(dict.fromkeys(job for plan in plans.values() for job in plan.values()))
    store = Store(folder / _STORE)
    results = _results(jobs, store, workers, cluster)
    sections = [_section(name, studies[name], plans[name], results, full) for name in studies]
    files = write_report(folder, sections, full=full, overwrite=overwrite)
    if not any(isinstance(result, Failure) for result in results.values()):
        store.forget(jobs)
    return Reproduction(tuple(sections), tuple(files))


def _chosen(names: Sequence[str]) -> list[str]:
    listed = [names] if isinstance(names, str) or not isinstance(names, Sequence) else names
    for name in listed:
        if not isinstance(name, str) or name not in NAMES:
            raise InputError(
                f"there is nothing to reproduce as {name!r}; choose from {', '.join(NAMES)}"
            )
    return [name for name in NAMES if name in listed or not listed]


def _study(name: str) -> Study:
    return cast(Study, import_module(f"exactgym.experiments.paper.studies.{name}"))


def _usable_folder(out: PathLike) -> Path:
    """The folder, once it is known that the results will not be lost for want of it."""
    if not isinstance(out, str | os.PathLike):
        raise InputError(f"out must be the path of a folder, not {out!r}")
    folder = Path(out)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, ValueError) as error:
        raise InputError(f"{folder} cannot be used as a folder to write in: {error}") from None
    return folder


def _results(
    jobs: list[Computation], store: Store, workers: int | None, cluster: str | None
) -> dict[Computation, Any]:
    """Each job's result or `Failure`. A result is stored as soon as it arrives."""
    results = {job: result for job in jobs if (result := store.read(job)) is not None}
    if results:
        _log.warning("Resuming: %d of %d jobs were finished already.", len(results), len(jobs))
    waiting = [job for job in jobs if job not in results]
    source, foreign = source_version(), 0
    with closing(run_jobs(_perform, waiting, workers=workers, cluster=cluster)) as finished:
        for job, answer in track(finished, "Reproducing", len(waiting)):
            if isinstance(answer, Failure):
                results[job] = answer
                continue
            worker_source, text = answer
            results[job] = json.loads(text)
            if worker_source == source:
                store.write(job, results[job])
            else:
                foreign += 1
    if foreign:
        _log.warning("%d jobs ran on workers whose exactgym differs from this one.", foreign)
    return results


def _perform(job: Computation) -> tuple[str, str]:
    """The version of the worker's code, and the job's result."""
    return source_version(), job.perform()


def _section(
    name: str,
    study: Study,
    plan: Mapping[Hashable, Computation],
    results: dict[Computation, Any],
    full: bool,
) -> Section:
    broken = [
        Check(str(job), "", "", Verdict.FAILS, f"It could not be computed: {results[job].reason}")
        for job in plan.values()
        if isinstance(results[job], Failure)
    ]
    if broken:
        return Section(name=name, title=name, checks=broken)
    return replace(study.section({key: results[job] for key, job in plan.items()}, full), name=name)
