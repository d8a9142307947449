"""What became of each bag of a batch."""

from dataclasses import dataclass
from pathlib import Path

from ..files.text import printable


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """`status` is "done", "skipped" (its output was there already) or "failed" (`error` says why)."""

    input: Path
    output: Path
    status: str
    error: str | None = None
    device: str | None = None
    seconds: float = 0.0  # on the worker, from taking the bag to having written it
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class BatchSummary:
    """The outcomes in the order of the inputs, and the whole batch's time, the cluster's start included."""

    outcomes: list[Outcome]
    seconds: float

    @property
    def done(self) -> list[Outcome]:
        return self._with_status("done")

    @property
    def skipped(self) -> list[Outcome]:
        return self._with_status("skipped")

    @property
    def failed(self) -> list[Outcome]:
        return self._with_status("failed")

    @property
    def bags_per_hour(self) -> float:
        return 3600 * len(self.done) / self.seconds if self.done else 0.0

    def __str__(self) -> str:
        failures = [printable(f"failed: {outcome.input}: {outcome.error}") for outcome in self.failed]
        counts = f"{len(self.done)} done, {len(self.skipped)} skipped, {len(self.failed)} failed"
        return "\n".join([*failures, f"{counts} in {self.seconds:.1f} s: {self.bags_per_hour:.1f} bags an hour"])

    def _with_status(self, status: str) -> list[Outcome]:
        return [outcome for outcome in self.outcomes if outcome.status == status]
