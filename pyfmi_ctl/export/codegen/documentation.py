"""documentation/index.html, the page that an FMU carries about itself."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cache
from html import escape
from pathlib import Path
from string import Template
from urllib.parse import quote

from pyfmi_ctl._version import __version__
from pyfmi_ctl.export.codegen.interface import Port
from pyfmi_ctl.export.structure.plan import Plan
from pyfmi_ctl.modelica.flat import FlatModel, Role

_HEADINGS = "".join(f"<th>{name}</th>" for name in ("Name", "Type", "Unit", "Start", "Min", "Max", "Description"))
_SOURCES = "<h2>Modelica source</h2>\n<p>Values that were set at export are those above; the source has its own.</p>"


def variable_tables(plan: Plan, ports: Sequence[Port]) -> str:
    """The tables of the ports, parameters and states, as HTML."""
    cell = cache(lambda text: f"<td>{escape(text)}</td>")

    def row(port: Port) -> str:
        variable = port.variable
        limits = plan.parameters.default(variable.min), plan.parameters.default(variable.max)
        value = port.start
        if value is not None and variable.type in ("Boolean", "Enumeration"):
            value = variable.literals[int(value) - 1] if variable.literals else str(bool(value)).lower()
        numbers = ["" if x is None else f"{x:.8g}" if isinstance(x, float) else str(x) for x in (value, *limits)]
        texts = [variable.name, variable.type, variable.unit, *numbers, variable.description]
        return f"<tr>{''.join(map(cell, texts))}</tr>\n"

    groups = {
        "Inputs": [port for port in ports if port.causality == "input"],
        "Outputs": [port for port in ports if port.causality == "output"],
        "Parameters": [port for port in ports if port.causality == "parameter"],
        "Structural parameters, fixed at export": [port for port in ports if port.variable.structural],
        "States": [port for port in ports if port.variable.role is Role.STATE],
    }
    return "".join(
        f"<h2>{title}</h2>\n<table>\n<tr>{_HEADINGS}</tr>\n{''.join(map(row, group))}</table>\n"
        for title, group in groups.items()
        if group
    )


def documentation_page(
    model: FlatModel, tables: str, fmi: int, platforms: Iterable[str], sources: Iterable[str]
) -> bytes:
    """`tables` are from `variable_tables`, and `sources` are the Modelica files that lie beside the page."""
    experiment = ", ".join(f"{key} {value:g}" for key, value in model.experiment.items())
    links = "".join(f'<li><a href="{quote(name)}">{escape(name)}</a></li>\n' for name in sources)
    page = Template(Path(__file__).with_suffix(".html").read_text(encoding="utf-8")).substitute(
        name=escape(model.name),
        description=escape(model.description),
        fmi=fmi,
        platforms=", ".join(sorted(platforms)),
        experiment=experiment and f"<p>Default experiment: {experiment}.</p>\n",
        tables=tables,
        sources=links and f"{_SOURCES}\n<ul>\n{links}</ul>\n",
        version=__version__,
    )
    return page.encode(errors="replace")
