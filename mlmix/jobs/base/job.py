"""A job is one command on checked input. The command line and Python run the same jobs."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cached_property
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

from mlmix.data.text import stem_of
from mlmix.jobs.base.options import Options
from mlmix.jobs.base.result import Result, Summary
from mlmix.run.checkpoint import NO_CHECKPOINT, Checkpoint, State
from mlmix.run.checks import check_seed, given_or_drawn
from mlmix.run.prefix import Prefix, Unfinished, default_prefix
from mlmix.run.progress import Progress, ProgressUpdate
from mlmix.run.record import Record, Request
from mlmix.run.resources import Resources

OptionsT = TypeVar("OptionsT", bound=Options)
PlanT = TypeVar("PlanT")
ResultT = TypeVar("ResultT", bound=Result)

# From a file's suffix to its text, whole or in pieces.
Texts = Callable[[str], Iterable[str]]


class Context(NamedTuple):
    """What a run is given."""

    given_seed: int | None  # None only if the job draws no random numbers
    progress: Progress
    checkpoint: Checkpoint = NO_CHECKPOINT
    files: Prefix | None = None  # None if the run writes no files
    save: Callable[[], None] = lambda: None  # writes the checkpoint now, instead of within seconds

    @property
    def seed(self) -> int:
        assert self.given_seed is not None
        return self.given_seed


class Job(ABC, Generic[OptionsT, PlanT, ResultT]):
    """Its constructor reads and checks all input, and keeps the options in their canonical form.

    `plan` then fits the work to the resources, and `run` does it. The other methods serve `Command`, which stores runs.
    """

    command: ClassVar[str]
    options_class: ClassVar[type[Options]]
    result_class: ClassVar[type[Result]]
    keeps_log: ClassVar[bool] = True
    # Whether it replaces another run of the same command unasked, since that cost nothing.
    replaces_its_own: ClassVar[bool] = False

    def __init__(self, options: OptionsT, resources: Resources, stack: ExitStack) -> None:
        """`stack` closes whatever the job opens."""
        self.options, self.resources = options, resources

    @classmethod
    @contextmanager
    def opened(cls, given: Mapping[str, Any]) -> Iterator[Self]:
        """The job for these options and resources, by name."""
        options = dict(given)
        resources = Resources.load(
            options.pop("threads", 1), options.pop("memory", None), options.pop("scheduler", None)
        )
        options["seed"] = check_seed(options["seed"])
        with ExitStack() as stack:
            yield cls(cls.options_class(**options), resources, stack)  # type: ignore[arg-type]

    # The work.

    @abstractmethod
    def plan(self) -> PlanT:
        """The threads, processes and memory to use. The run may still be refused here, with nothing written."""

    @abstractmethod
    def run(self, plan: PlanT, context: Context) -> ResultT: ...

    @property
    def is_random(self) -> bool:
        return True

    def choose_seed(self, seed: int | None) -> int | None:
        return given_or_drawn(seed) if self.is_random else seed

    def run_in_memory(self, progress: Progress) -> ResultT:
        """Plan and run the job without files or checkpoints."""
        return self.run(self.plan(), Context(self.choose_seed(self.options.seed), progress))

    def describe(self, plan: PlanT) -> list[str]:
        """Lines that say what the run will do."""
        return []

    def forecast(self, plan: PlanT) -> list[tuple[str, object]]:
        """What --dry-run prints, in the commands that have it."""
        raise NotImplementedError

    # The run's identity.

    @property
    @abstractmethod
    def model_name(self) -> str:
        """The record's `model`."""

    @abstractmethod
    def digests(self) -> dict[str, str]:
        """A digest of the content of each input, by role."""

    @cached_property
    def request(self) -> Request:
        return self.options.request(self.command, self.model_name, self.digests())

    # Its files.

    def other_inputs(self) -> Iterable[str]:
        """Files that were read but that no option names directly, such as a model's. No output may replace them."""
        return ()

    @property
    def _main_paths(self) -> list[str]:
        """The paths of the main input. There may be several, or none if it was given as an object."""
        first = self.options_class.main_input()
        return [path for option, path in self.options.input_paths() if option == first]

    @property
    def default_prefix(self) -> str:
        return default_prefix(self._main_paths[0], self.command.split()[-1])

    @property
    def title(self) -> str:
        """The title of the report."""
        first, *others = self._main_paths or ["alignment"]
        return f"{stem_of(first)} and {len(others)} more" if others else stem_of(first)

    def check_prefix(self, prefix: str) -> None:
        """Warn of a prefix that the user probably did not mean."""

    def look_at(self, files: Prefix, *, force: bool, refresh: bool) -> None:
        """Check the `folders` of a prefix, and note what they hold. Nothing is changed yet."""

    def folders(self) -> list[str]:
        """The folders that the run itself fills, and clears of other runs."""
        return []

    @abstractmethod
    def suffixes(self) -> list[str]:
        """The files that are written from the result."""

    def optional_suffixes(self) -> Iterable[str]:
        """The files that the command writes only under some options."""
        return ()

    def growing_suffixes(self) -> list[str]:
        """The files that the run itself writes as it goes."""
        return []

    def interim_suffixes(self) -> list[str]:
        """The files that an interrupted run may leave. They are removed when it finishes."""
        return []

    def record(self, result: ResultT) -> Record:
        return result._record()

    def summary(self, record: Record) -> Summary:
        return self.result_class._summarize(record)

    @abstractmethod
    def texts(self, result: ResultT, record: Record, notes: Sequence[str]) -> Texts:
        """The text of each file in `suffixes`. `notes` are the run's warnings."""

    @abstractmethod
    def restore(self, record: Record, files: Prefix, lacking: Sequence[str]) -> ResultT:
        """The result of this run, which finished earlier. The `lacking` files will be written from it."""

    def goes_on(self, record: Record, files: Prefix) -> bool:
        """Whether a finished run is to be taken further."""
        return False

    def reopen(self, record: Record, files: Prefix) -> State:
        """The snapshot of a checkpoint that holds the work of a finished run, whose replicates are to change."""
        raise NotImplementedError

    def still_valid(self, stored: Unfinished) -> State:
        """The part of a snapshot that holds for this run's numbers of replicates, which are not the stored run's."""
        raise NotImplementedError

    def lasting_suffixes(self) -> list[str]:
        """The files that stay in place while the replicates of a run change."""
        return []

    def to_write(self, lacking: Sequence[str]) -> Sequence[str]:
        """The files to write for a finished run that lacks these."""
        return lacking

    def writing(self, files: Prefix) -> AbstractContextManager[None]:
        """The context in which the results are written."""
        return nullcontext()

    def interrupted(self, files: Prefix, best: ProgressUpdate | None) -> str:
        """Write what an interrupted run can show, given its last update with a tree. Returns a sentence on that."""
        return ""


def lazily(cheap: Mapping[str, Iterable[str]], report: Callable[[], Mapping[str, str]]) -> Texts:
    """Texts, of which those of the report are made only if one is asked for."""
    drawn: dict[str, str] = {}

    def text(suffix: str) -> Iterable[str]:
        if suffix in cheap:
            return cheap[suffix]
        if not drawn:
            drawn.update(report())
        return drawn[suffix]

    return text
