"""The process that talks to omc. It reads its job as JSON, and writes the outcome into the job's folder."""

from __future__ import annotations

import json
import logging
import sys
from pathlib import Path
from typing import Any

# Without these, the FMU would take one Euler step for each communication step, and have no directional derivatives.
_OPTIONS = ("--fmiFlags=s:cvode", "--fmuRuntimeDepends=modelica", "-d=fmuExperimental")


def commands(job: dict[str, Any]) -> list[str]:
    from OMPython import OMCSessionLocal

    def quoted(text: str) -> str:
        return f'"{OMCSessionLocal.escape_str(text)}"'

    return [
        f"cd({quoted(job['folder'])})",
        *(f"loadFile({quoted(file)})" for file in job["files"]),
        *(f"setCommandLineOptions({quoted(option)})" for option in _OPTIONS),
        f'buildModelFMU({job["model"]}, version="2.0", fmuType="me_cs", fileNamePrefix={quoted(job["identifier"])}, '
        'platforms={"static"}, includeResources=true)',
    ]


def _run(job: dict[str, Any]) -> str:
    """The complaint; empty if there is none."""
    from OMPython import OMCSessionLocal, OMSessionException

    try:
        omc = OMCSessionLocal(omhome=job["home"])
        for command in commands(job):
            if not omc.sendExpression(command):  # false, or for buildModelFMU an empty name
                return f"{command.partition('(')[0]} failed."
    except (OMSessionException, OSError) as error:
        return str(error)
    return ""


if __name__ == "__main__":
    logging.disable()
    _job = json.load(sys.stdin)
    Path(_job["folder"], "outcome.txt").write_text(_run(_job), encoding="utf-8")
