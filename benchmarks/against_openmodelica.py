"""Export time, and run time at equal measured error, against OpenModelica with its best solver for each model.

Without a MODEL it takes our plants in a step test, and the models of compared_models.py that the libraries have. It
runs on Linux, and `omc` must be on the PATH with its C compiler, unless all of OpenModelica's figures are kept.

Both tools record the same signals at the rows of the model's own experiment. The reference is OpenModelica's run at a
thousandth of the model's tolerance, and our own run at that tolerance must agree with it. The error to keep is the one
that OpenModelica makes with the model's own settings. Each solver gets the loosest tolerance that keeps it.
"""

import argparse
import math
import os
import sys
import tempfile
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from pathlib import Path
from statistics import geometric_mean, median

import numpy as np
from compared_models import Model, default_names, find_model
from compared_tools import SOLVERS, Experiment, OpenModelica, Ours, ToolError, Usage
from equal_error import Trial, error_of, loosest_within

import pyfmi_ctl as fc
from pyfmi_ctl.core.arrays import Array

Row = Sequence[str | float]  # the numbers are ratios
LEAST_ERROR = 1e-7  # below it, the reference's own error would count
LONG_RUN = 1.5  # seconds; a shorter run is repeated, and for a longer one the solvers are first tried on its beginning
REPEATS = 25
EXPORT_COLUMNS = (
    *("Model", "Ours (s)", "OpenModelica (s)", "Ratio", "Our CPU (s)", "Its CPU (s)", "CPU ratio"),
    *("Our peak (MB)", "Its peak (MB)"),
)
RUN_COLUMNS = (
    *("Model", "Error to keep", "Our tolerance", "Our error", "Its solver and tolerance", "Its error", "Ours (ms)"),
    *("OpenModelica (ms)", "Ratio", "Without its start-up", "At the model's settings", "References differ by"),
)
EXPORT_METHOD = """Ours is a new process of `pyfmi-ctl build`, with Python's start and the reading of the libraries, \
from a cache that holds only the compiled runtime. OpenModelica's is `buildModel` with its default options, without \
its start and its loading of the libraries. Both include the C compiler. A peak is that of the largest process, and \
OpenModelica's includes the libraries. Each ratio is its time over ours."""
RUN_METHOD = """The times are CPU times. Ours is the call of `fc.simulate` on a loaded plant. OpenModelica's is its \
executable; without its start-up, it is the share that its own timer covers. An error is the mean distance \
from the reference as a share of the signal's range, for the worst signal. Each ratio is its time over ours."""


class Comparison:
    """Both tools on one model. `again` says whose kept figures are measured again: ours, both or neither."""

    def __init__(self, model: Model, scratch: Path, again: str, time_limit: float) -> None:
        self.model, self.ours, self.theirs = model, Ours(model, scratch), OpenModelica(model)
        self.ours_again, self.theirs_again = again != "neither", again == "both"
        self.time_limit = time_limit

    def export_row(self) -> Row:
        theirs = Usage(*self.model.kept("its export", self.theirs.export, self.theirs_again))
        ours = Usage(*self.model.kept("our export", self.ours.export, self.ours_again))
        seconds = f"{ours.seconds:.1f}", f"{theirs.seconds:.1f}", theirs.seconds / ours.seconds
        cpu = f"{ours.cpu:.1f}", f"{theirs.cpu:.1f}", theirs.cpu / ours.cpu
        return self.model.label, *seconds, *cpu, f"{ours.megabytes:.0f}", f"{theirs.megabytes:.0f}"

    def run_row(self) -> Row:
        kept = self.model.kept
        theirs, their_own = (Trial(*one) for one in kept("its runs", self.their_runs, self.theirs_again))
        net = kept("its net time", partial(self.without_start_up, theirs), self.theirs_again)
        # This vouches for the reference, which stays as it is, so it is never made again.
        difference = Trial(*kept("our reference", lambda: self.trial(self.ours, "ours", self.tight))).error
        remark = f"{difference:.0e}" + " **(they disagree)**" * (difference > self.target / 2)
        found = kept("our runs", self.our_runs, self.ours_again)
        ours, our_own = (Trial(*one) for one in found)
        if ours.error > self.target:
            remark += " **(we miss the error)**"
        settings = f"{ours.tolerance:.0e}", f"{ours.error:.1e}", f"{theirs.solver}, {theirs.tolerance:.0e}"
        times = (f"{1e3 * one.seconds:,.{int(one.seconds < 0.1)}f}" for one in (ours, theirs))
        ratios = theirs.seconds / ours.seconds, net / ours.seconds
        at_own = their_own.seconds / our_own.seconds if math.isfinite(our_own.error) else "we fail"
        return self.model.label, f"{self.target:.1e}", *settings, f"{theirs.error:.1e}", *times, *ratios, at_own, remark

    @cached_property
    def experiment(self) -> Experiment:
        self.model.kept("its export", self.theirs.export)
        return Experiment(*self.model.kept("experiment", lambda: self.theirs.experiment(self.ours.plant.variables)))

    @property
    def tight(self) -> float:
        return max(self.experiment.tolerance / 1000, 1e-11)

    def first_to_finish(self, solvers: Sequence[str], tolerance: float, limit: float) -> tuple[str, float, Array]:
        for solver in dict.fromkeys(solvers):
            seconds, rows = self.theirs.run(self.experiment, solver, tolerance, limit)
            if rows is not None:
                return solver, seconds, rows
        raise ToolError(f"No solver of OpenModelica runs it in {limit:.0f} s at a tolerance of {tolerance:g}.")

    @cached_property
    def own_run(self) -> tuple[str, float, Array]:
        """OpenModelica's, with the model's own tolerance, and its own solver unless that fails."""
        return self.first_to_finish([self.experiment.solver, *SOLVERS], self.experiment.tolerance, self.time_limit)

    @cached_property
    def reference(self) -> Array:
        def run() -> object:
            limit = 5 + 20 * self.own_run[1]  # a solver can crawl for ever at so tight a tolerance
            return self.first_to_finish(list(SOLVERS), self.tight, limit)[2].tolist()

        return np.array(self.model.kept("reference", run))

    @cached_property
    def their_own(self) -> Trial:
        def trial() -> Trial:
            solver, seconds, rows = self.own_run
            return Trial(solver, self.experiment.tolerance, seconds, error_of(rows, self.reference))

        if not math.isfinite((own := Trial(*self.model.kept("its own", trial))).error):
            raise ToolError("OpenModelica's run lacks rows that its reference has.")
        return own

    @property
    def target(self) -> float:
        return max(self.their_own.error, LEAST_ERROR)

    def trial(self, tool: Ours | OpenModelica, solver: str, tolerance: float, limit: float = math.inf) -> Trial:
        seconds, rows = tool.run(self.experiment, solver, tolerance, limit)
        error = math.inf if rows is None else error_of(rows, self.reference)
        print(f"{self.model.label}: {solver} at {tolerance:.0e}, {seconds:.4f} s, error {error:.1e}", file=sys.stderr)
        return Trial(solver, tolerance, seconds, error)

    def their_trial(self, solver: str, tolerance: float, limit: float) -> Trial:
        if (solver, tolerance) == self.their_own[:2]:
            return self.their_own
        run = partial(self.trial, self.theirs, solver, tolerance, limit)
        return Trial(*self.model.kept(f"trial {solver} {tolerance:.0e}", run))

    def repeated(self, tool: Ours | OpenModelica, trial: Trial, again: bool = False) -> Trial:
        """With the shortest time of several runs. `again` drops the time that the trial has."""
        times = [] if again else [trial.seconds]
        while len(times) < REPEATS and sum(times) < LONG_RUN:
            times.append(tool.run(self.experiment, trial.solver, trial.tolerance, math.inf)[0])
        return trial._replace(seconds=min(times))

    def promising_solvers(self) -> list[str]:
        """Those that take less than twice the best time on the first twentieth of a long run, the fastest first."""
        if self.their_own.seconds < 5 * LONG_RUN:
            return list(SOLVERS)
        beginning, times = self.experiment.beginning(1 / 20), dict[str, float]()
        for solver in SOLVERS:
            limit = 2 * min(times.values(), default=self.their_own.seconds)
            seconds, rows = self.theirs.run(beginning, solver, self.experiment.tolerance, limit)
            times[solver] = math.inf if rows is None else seconds
        return [solver for solver in sorted(times, key=times.__getitem__) if times[solver] < 2 * min(times.values())]

    def their_best(self) -> Trial:
        best = self.repeated(self.theirs, self.their_own)
        for solver in self.model.kept("solvers", self.promising_solvers):
            # The margin keeps a solver that one unlucky timing would lose.
            run, limit = partial(self.their_trial, solver), 1.2 * best.seconds + 0.02
            # A method of high order may be too slow near the model's tolerance, and need no such tolerance.
            searches = (loosest_within(self.target, run, x * self.experiment.tolerance, limit) for x in (10, 1000))
            if found := next(filter(None, searches), None):
                best = min(best, self.repeated(self.theirs, found), key=lambda one: one.seconds)
        return best

    def their_runs(self) -> tuple[Trial, Trial]:
        """At equal error, and at the model's own settings. The search for the best solver is never made again."""
        best, own = Trial(*self.model.kept("its best", self.their_best)), self.their_own
        timed = self.repeated(self.theirs, best, self.theirs_again)
        return timed, timed if own[:2] == best[:2] else self.repeated(self.theirs, own, self.theirs_again)

    def without_start_up(self, theirs: Trial) -> float:
        """A long run is not made again for this: its first row tells what the start-up takes."""
        if theirs.seconds > LONG_RUN:
            share, cpu = self.theirs.own_timer(self.experiment.beginning(0), theirs.solver, theirs.tolerance)
            return theirs.seconds - (1 - share) * cpu
        count = min(math.ceil(LONG_RUN / theirs.seconds), REPEATS)
        shares = (self.theirs.own_timer(self.experiment, theirs.solver, theirs.tolerance)[0] for _ in range(count))
        return theirs.seconds * median(shares)

    def our_runs(self) -> tuple[Trial, Trial]:
        """At equal error, and at the model's own tolerance. The search starts where the last one ended."""
        trials: dict[float, Trial] = {}

        def run(tolerance: float, limit: float = math.inf) -> Trial:
            if tolerance not in trials:
                trials[tolerance] = self.trial(self.ours, "ours", tolerance)
            return trials[tolerance]

        own, last = run(self.experiment.tolerance), self.model.recall("our runs")
        first = Trial(*last[0]).tolerance if last else own.tolerance
        found = loosest_within(self.target, run, first, 20 * own.seconds + 1) or own
        if not math.isfinite(found.error):
            raise ToolError("pyfmi-ctl cannot run it.")
        return self.repeated(self.ours, found), self.repeated(self.ours, own)


def table(columns: Sequence[str], rows: Sequence[Row]) -> str:
    """Markdown, with the geometric mean and the worst of each column of ratios."""
    ratios = [[cell for cell in column if isinstance(cell, float)] for column in zip(*rows, strict=True)][1:]
    means: Row = ["**Geometric mean**", *(geometric_mean(column) if column else "" for column in ratios)]
    worst: Row = ["**Worst**", *(min(column) if column else "" for column in ratios)]
    lines = [columns, ["---"] * len(columns), *rows, *[means, worst] * (len(rows) > 1)]
    cells = ([cell if isinstance(cell, str) else f"{cell:.{1 + (cell < 3)}f}" for cell in line] for line in lines)
    return "\n".join(f"| {' | '.join(line)} |" for line in cells)


def report(comparisons: Sequence[Comparison], row: Callable[[Comparison], Row], columns: Sequence[str]) -> bool:
    """Print the table, and under it each model that is missing from it. Returns whether none is."""
    rows, failures = [], []
    for comparison in comparisons:
        try:
            rows.append(row(comparison))
        except (ToolError, fc.Error) as error:
            failures.append(f"- {comparison.model.label} is left out. {' '.join(str(error).split())}")
    print(table(columns, rows), "", *failures, sep="\n", flush=True)
    return not failures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add = parser.add_argument
    add("models", nargs="*", metavar="MODEL", help="a class, a file, or a plant as in GrapeJuiceDistributed(cells=40)")
    add("-L", dest="libraries", action="append", type=Path, default=[], metavar="LIBRARY", help="a folder of libraries")
    add("--only", choices=("export", "run"), help="leave out the other table")
    add("--keep", type=Path, metavar="DIR", help="keep builds, references and figures; empty it if a model changes")
    add(
        "--again",
        choices=("ours", "both", "neither"),
        default="ours",
        help="whose kept times to take again (default: ours). With both, OpenModelica keeps its solver and tolerance",
    )
    add("--time-limit", type=float, default=300, metavar="S", help="give up a model's own solver after S s of CPU time")
    options = parser.parse_args()
    libraries = [folder.resolve() for folder in options.libraries]
    os.environ.setdefault("PYFMI_CTL_KERNEL", "1")  # as with any cache that has seen a long run
    with tempfile.TemporaryDirectory() as folder:
        keep = (options.keep or Path(folder, "kept")).resolve()
        try:
            models = [find_model(name, libraries, keep) for name in options.models or default_names(libraries)]
        except fc.Error as error:
            parser.error(str(error))
        comparisons = [Comparison(model, Path(folder), options.again, options.time_limit) for model in models]
        complete = True
        if options.only != "run":
            print(f"### Export\n\n{EXPORT_METHOD}\n")
            complete &= report(comparisons, Comparison.export_row, EXPORT_COLUMNS)
        if options.only != "export":
            print(f"### Run\n\n{RUN_METHOD}\n")
            complete &= report(comparisons, Comparison.run_row, RUN_COLUMNS)
    sys.exit(not complete)


if __name__ == "__main__":
    main()
