"""Telling how the files ended: line by line, as a summary, and in a JSON Lines report."""

import json
import math
import time
from collections import Counter
from pathlib import Path

from torchcs.io.atomic import unwritable
from torchcs.io.errors import FileError
from torchcs.jobs.items import Outcome, Scores
from torchcs.jobs.messages import complain, printable

VERSION = 1


class Report:
    """A file that gains one JSON line for each outcome as it happens, so a kill loses none."""

    def __init__(self, path: str | Path, *, overwrite: bool = False) -> None:
        self.path = Path(path)
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            if self.path.is_fifo() or self.path.is_char_device():
                return
            with self.path.open("a+b") as file:
                if not (length := file.tell()):
                    return
                file.seek(0)
                if not b'{"version": '.startswith(file.read(12)):
                    raise FileError(f"{path} exists and is not a report; choose another name")
                file.seek(length - 1)
                if overwrite:
                    file.truncate(0)
                elif file.read(1) != b"\n":
                    file.write(b"\n")  # a full disk cut the last line short
        except OSError as error:
            raise unwritable(self.path, error) from error

    def add(self, outcome: Outcome) -> None:
        line: dict[str, object] = {"version": VERSION}
        for name in ("input", "output", "state", "error", "warnings", "seconds", "status"):
            line[name] = getattr(outcome, name)
        line["iterations"] = outcome.iterations
        for name, score in outcome.scores._asdict().items() if outcome.scores else ():
            # JSON has no infinity, which is the PSNR of an exact result.
            line[name] = score if score is not None and math.isfinite(score) else None
        try:
            with self.path.open("a") as file:
                file.write(json.dumps(line) + "\n")
        except OSError as error:
            raise unwritable(self.path, error) from error


class Summary:
    """Counts the outcomes, and prints what a user must know of each."""

    def __init__(self, total: int) -> None:
        self.total, self._start = total, time.perf_counter()
        self.counts: Counter[str] = Counter()
        self._last: Outcome | None = None
        self._psnr, self._scored = 0.0, 0

    @property
    def complete(self) -> bool:
        """Whether every file has its output."""
        return self.counts["done"] + self.counts["skipped"] == self.total

    def add(self, outcome: Outcome) -> None:
        self.counts[outcome.state] += 1
        self._last = outcome
        for warning in outcome.warnings:
            complain("warning", f"{outcome.input}: {warning}")
        if outcome.error:
            complain("error", outcome.error)
        if outcome.scores:
            self._psnr, self._scored = self._psnr + outcome.scores.psnr, self._scored + 1
            print(printable(f"{outcome.input}: {_spelled(outcome.scores)}"), flush=True)

    def close(self) -> None:
        """Print the last line. A lone file's error has said it all."""
        seconds, last = f"{time.perf_counter() - self._start:.1f} s", self._last
        if self.total > 1 or last is None:
            remarks = {
                "skipped": " (the output exists; --overwrite replaces it)",
                "not tried": " (run again to go on)",
            }
            counts = {**self.counts, "not tried": self.total - self.counts.total()}
            parts = [
                f"{counts.get(state, 0):,} {state}{remarks.get(state, '')}"
                for state in ("done", "skipped", "failed", "not tried")
                if counts.get(state) or state == "done"
            ]
            mean = f"; mean PSNR {self._psnr / self._scored:.2f} dB" if self._scored else ""
            print(f"{self.total:,} files in {seconds}: {', '.join(parts)}{mean}", flush=True)
        elif last.state == "skipped":
            print(printable(f"skipped: {last.output} exists; --overwrite replaces it"), flush=True)
        elif last.state == "done":
            how = f" ({last.status} at iteration {last.iterations})" if last.status else ""
            print(printable(f"wrote {last.output} in {seconds}{how}"), flush=True)


def _spelled(scores: Scores) -> str:
    ssim = "" if scores.ssim is None else f"SSIM {scores.ssim:.4f}, "
    return f"PSNR {scores.psnr:.2f} dB, {ssim}RSNR {scores.rsnr:.2f} dB"
