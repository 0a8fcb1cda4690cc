"""Finding and running experiment scripts.

A script has a docstring, whose first line is the report's title, and a function ``experiment(report)``.
"""

from __future__ import annotations

import ast
import inspect
import os
import runpy
import sys
import traceback
from pathlib import Path

from pyfmi_ctl import bundled
from pyfmi_ctl.errors import Error, Interrupted, SimulationError, UsageError, unknown_name
from pyfmi_ctl.progress import progress


def bundled_experiments() -> dict[str, Path]:
    return {script.stem: script for script in sorted(bundled.EXPERIMENTS.glob("*.py"))}


def title_of(script: Path) -> str:
    return (ast.get_docstring(ast.parse(script.read_bytes())) or script.stem).splitlines()[0].rstrip(".")


def run_experiment(experiment: str, folder: str | os.PathLike[str] | None = None) -> Path:
    """Run a bundled experiment or a script, and return its report's path. If it fails, what it has done is written."""
    from pyfmi_ctl.report import Report

    script = _locate(experiment)
    target = Path("results", script.stem) if folder is None else Path(folder)
    if target.exists() and not target.is_dir():
        raise UsageError(f"The output {target} must be a folder, but is a file.")
    report = None
    sys.path.insert(0, str(script.parent))  # as for `python script.py`
    try:
        namespace = runpy.run_path(str(script), run_name=script.stem)
        if not callable(namespace.get("experiment")):
            raise UsageError(f"{script} has no function experiment(report), which is what `pyfmi-ctl run` calls.")
        description = inspect.cleandoc(namespace["__doc__"] or "").partition("\n")[2].strip()
        report = Report(title_of(script), description)
        namespace["experiment"](report)
    except (Exception, KeyboardInterrupt) as error:
        if report is not None and isinstance(error, SimulationError | Interrupted) and error.result:
            report.section("Ended early", str(error))
            report.add(f"{error.result.plant} (ended early)", error.result)
        failure = error if isinstance(error, Error | KeyboardInterrupt) else _script_error(error, script)
        if report:
            failure.add_note(f"The runs so far are in {report.write(target)}.")
        raise failure from failure.__cause__ if failure is error else error
    finally:
        sys.path.remove(str(script.parent))
    with progress("Writing the report"):
        return report.write(target)


def _locate(experiment: str) -> Path:
    known = bundled_experiments()
    if experiment in known:
        return known[experiment]
    if not experiment.endswith(".py"):
        raise unknown_name("experiment", experiment, known, "pyfmi-ctl")
    if not os.path.isfile(experiment):
        raise UsageError(f"{experiment} does not exist.")
    return Path(experiment).absolute()


def _script_error(error: Exception, script: Path) -> UsageError:
    if isinstance(error, SyntaxError):
        return UsageError(f"{error.filename}:{error.lineno}: {type(error).__name__}: {error.msg}")
    lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(script)]
    return UsageError(f"{script}{f':{lines[-1]}' if lines else ''}: {type(error).__name__}: {error}")
