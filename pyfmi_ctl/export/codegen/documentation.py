"""documentation/index.html, the page that an FMU carries about itself."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from pathlib import Path
from urllib.parse import quote

import jinja2

from pyfmi_ctl._version import __version__
from pyfmi_ctl.export.codegen.interface import Port
from pyfmi_ctl.export.structure.plan import Plan
from pyfmi_ctl.modelica.flat import Role


def documentation_page(
    plan: Plan, ports: Sequence[Port], fmi: int, platforms: Iterable[str], sources: Iterable[str]
) -> bytes:
    """`sources` are the Modelica files that lie beside the page."""

    def row(port: Port) -> list[str]:
        variable = port.variable
        limits = (plan.parameters.default(limit) for limit in (variable.min, variable.max))
        value = port.start
        if value is not None and variable.type in ("Boolean", "Enumeration"):
            value = variable.literals[int(value) - 1] if variable.literals else str(bool(value)).lower()
        numbers = ["" if x is None else f"{x:.8g}" if isinstance(x, float) else str(x) for x in (value, *limits)]
        return [variable.name, variable.type, variable.unit, *numbers, variable.description]

    groups = {
        "Inputs": [port for port in ports if port.causality == "input"],
        "Outputs": [port for port in ports if port.causality == "output"],
        "Parameters": [port for port in ports if port.causality == "parameter"],
        "Structural parameters, fixed at export": [port for port in ports if port.variable.structural],
        "States": [port for port in ports if port.variable.role is Role.STATE],
    }
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    template = environment.from_string(Path(__file__).with_suffix(".html").read_text(encoding="utf-8"))
    page = template.render(
        model=plan.model,
        fmi=fmi,
        platforms=sorted(platforms),
        tables={title: list(map(row, group)) for title, group in groups.items() if group},
        sources={name: quote(name) for name in sources},
        version=__version__,
    )
    return page.encode(errors="replace")
