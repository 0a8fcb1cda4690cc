"""Which column is the time, and which columns are inputs."""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from pyfmi_ctl.control.controller import SETPOINT_SUFFIX
from pyfmi_ctl.errors import UsageError, listing, unknown_name
from pyfmi_ctl.files import spreadsheet_text
from pyfmi_ctl.input_files.decoding import NARROW_FORMS
from pyfmi_ctl.variables import Variable

# The causality under which a variable's column is read as measurements. It is then matched as an input's is.
MEASURED = "measured"
CALENDAR_NAMES = ("timestamp", "datetime", "date")
_TIME_NAMES = ("time", "t", *CALENDAR_NAMES)  # in order of preference
_BRACKETS = {"]": "[", ")": "(", "}": "{"}
_SUBSCRIPTS = r"\d+(?:, ?\d+)*"
_ELEMENT = re.compile(rf"(.+)\[({_SUBSCRIPTS})\]")


@dataclass(frozen=True)
class Header:
    """A column's header, understood: the plant's variables that it may name, the time it may be, and its unit.

    If `is_array`, it names all of the variables, which are an array's elements in row-major order.
    `letter` is the column's, in a sheet.
    """

    text: str
    name: str
    unit: str = ""
    variables: tuple[Variable, ...] = ()
    time_name: str = ""
    is_array: bool = False
    letter: str = ""

    @property
    def names_input(self) -> bool:
        return any(variable.causality in ("input", MEASURED) for variable in self.variables)


@dataclass(frozen=True)
class Layout:
    """The place of each column that is read, and the warning for each that should have been."""

    headers: Sequence[Header]
    time: int
    date: int | None
    inputs: Mapping[int, Sequence[Variable]]
    unused: Mapping[int, str]

    @property
    def used(self) -> list[int]:
        return [self.time, *([] if self.date is None else [self.date]), *self.inputs]

    @property
    def unnamed(self) -> list[int]:
        return [place for place, header in enumerate(self.headers) if not header.text]

    @property
    def number_places(self) -> list[int]:
        """The columns that may show how the table writes its numbers."""
        texts = self.places_of("String", "Binary")
        return [place for place in range(len(self.headers)) if place not in texts]

    def places_of(self, *types: str) -> list[int]:
        """The columns that name a variable of one of these types, and give an input."""
        return [place for place, variables in self.inputs.items() if variables[0].type in types]

    def is_measured(self, place: int) -> bool:
        return place in self.inputs and self.inputs[place][0].causality == MEASURED


class HeaderMatcher:
    """Reads headers against the variables of one plant."""

    def __init__(self, variables: Mapping[str, Variable]) -> None:
        self._variables = dict(variables)  # a miss in `Variables` would search for near matches
        self._inputs = [name for name, variable in variables.items() if variable.causality in ("input", MEASURED)]
        self._kind = "variable" if any(variable.causality == MEASURED for variable in variables.values()) else "input"
        self._by_folded_name: dict[str, list[Variable]] = defaultdict(list)
        for name, variable in variables.items():
            self._by_folded_name[_folded(name)].append(variable)
        self._arrays = _arrays(self._variables)
        self._arrays_by_folded_name: dict[str, list[str]] = defaultdict(list)
        for name in self._arrays:
            self._arrays_by_folded_name[_folded(name)].append(name)

    def header(self, text: str) -> Header:
        """The whole text is tried as a name first, since names too may end in brackets."""
        text = text.strip()
        bare = text[1:] if spreadsheet_text(text[1:]) == text else text
        if len(bare) > 2 and bare[0] == bare[-1] == "'" and _folded(bare) not in self._by_folded_name:
            bare = bare[1:-1]
        name, unit = split_unit(bare)
        for candidate, its_unit in ((text, ""), (bare, ""), (name, unit)):
            exact = self._variables.get(candidate)
            if candidate == "time" or (exact and exact.causality == "independent"):
                return Header(text, candidate, its_unit, time_name="time")
            if exact:
                return Header(text, candidate, its_unit, (exact,))
            may_be_array = not re.fullmatch(_SUBSCRIPTS, its_unit)  # u[9] is not the array u in a unit 9
            if may_be_array and candidate in self._arrays:
                return Header(text, candidate, its_unit, self._arrays[candidate], is_array=True)
            alike = tuple(self._by_folded_name.get(_folded(candidate), ()))
            time_name = re.sub(r"[ _/-]", "", _folded(candidate))
            # A capital T is a temperature.
            is_time = time_name in _TIME_NAMES and (time_name != "t" or candidate == "t")
            if alike or is_time:
                return Header(text, candidate, its_unit, alike, time_name if is_time else "")
            if may_be_array and len(arrays := self._arrays_by_folded_name.get(_folded(candidate), [])) == 1:
                return Header(text, candidate, its_unit, self._arrays[arrays[0]], is_array=True)
        return Header(text, name, unit)

    def layout(self, headers: Sequence[Header], where: str) -> Layout:
        """Give each column its part. `where` names the header row, for errors."""
        time = time_place(headers)
        inputs: dict[int, Sequence[Variable]] = {}
        taken: dict[str, Header] = {}
        unused: dict[int, str] = {}
        for place, header in enumerate(headers):
            if place == time:
                continue
            if time is not None and header.time_name == headers[time].time_name:
                both = f"{headers[time].letter or time + 1} and {header.letter or place + 1}"
                raise UsageError(f"{where}: columns {both} both hold the time. Keep one.")
            if header.names_input:
                inputs[place] = _take_inputs(header, taken, where)
            elif header.text and not header.variables and not header.name.lower().endswith(SETPOINT_SUFFIX):
                name = header.text if header.unit[:1].isdigit() else header.name  # a subscript is no unit
                unused[place] = str(unknown_name(self._kind, name, self._inputs, "The plant"))
        if not inputs:
            choices = f"The plant's {self._kind}s are: {listing(self._inputs)}."
            choices = choices if self._inputs else "The plant has none."
            near = (hint for hint in unused.values() if "Did you mean" in hint)
            hint = next(near, None) or next(iter(unused.values()), choices)
            wanted = "an input" if self._kind == "input" else "an input or a measurement"
            raise UsageError(f"{where}: no column names {wanted}. {hint}")
        if time is None:
            found = listing([repr(header.text) for header in headers if header.text])
            raise UsageError(f"{where}: there is no time column among {found}. Name it 'time'.")
        date = next((place for place in unused if headers[place].time_name == "date"), None)
        return Layout(headers, time, date, inputs, unused)


def time_place(headers: Sequence[Header]) -> int | None:
    """The place of the column with the best claim to be the time. A ``t`` that may be the input ``T`` comes last."""
    claims = [(h.names_input, _TIME_NAMES.index(h.time_name), place) for place, h in enumerate(headers) if h.time_name]
    return min(claims)[-1] if claims else None


def split_unit(text: str) -> tuple[str, str]:
    """Part ``k [W/(m2.K)]`` into the name and what its last brackets hold."""
    text = text.translate(NARROW_FORMS)
    closing = text[-1:]
    if closing in _BRACKETS:
        depth = 0
        for place in reversed(range(len(text))):
            depth += (text[place] == closing) - (text[place] == _BRACKETS[closing])
            if depth == 0:
                return text[:place].strip(), text[place + 1 : -1].strip()
    return text, ""


def unit_in_cell(cell: str) -> str:
    """The unit in a row of units, where brackets around it are optional."""
    before_brackets, in_brackets = split_unit(cell.strip())
    return cell.strip() if before_brackets else in_brackets


def join_subscripts(cells: Sequence[str]) -> Iterator[str]:
    """Mend names such as ``A[1,2]`` that stood without quotes between commas."""
    pending = ""
    for cell in cells:
        if pending and re.match(r"\d+\s*(\]|$)", cell):
            cell = f"{pending},{cell}"
        elif pending:
            yield pending
        pending = cell if re.search(r"\[[\d, ]+$", cell) else ""
        if not pending:
            yield cell
    if pending:
        yield pending


def _take_inputs(header: Header, taken: dict[str, Header], where: str) -> Sequence[Variable]:
    if len(header.variables) > 1 and not header.is_array:
        names = " or ".join(variable.name for variable in header.variables)
        raise UsageError(f"{where}: the column {header.text!r} could be {names}. Write the exact name.")
    for variable in header.variables:
        if other := taken.get(variable.name):
            both = f"{other.text!r} and {header.text!r}"
            kind = "measurement" if variable.causality == MEASURED else "input"
            raise UsageError(f"{where}: the columns {both} both name the {kind} {variable.name}. Keep one.")
        taken[variable.name] = header
    return header.variables


def _arrays(variables: Mapping[str, Variable]) -> dict[str, tuple[Variable, ...]]:
    """The elements of each array, in row-major order."""
    elements: dict[str, dict[tuple[int, ...], Variable]] = defaultdict(dict)
    for name, variable in variables.items():
        if match := _ELEMENT.fullmatch(name):
            elements[match[1]][tuple(map(int, match[2].split(",")))] = variable
    return {
        name: tuple(by_subscripts[subscripts] for subscripts in sorted(by_subscripts))
        for name, by_subscripts in elements.items()
        if len({variable.causality for variable in by_subscripts.values()}) == 1
    }


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold().strip().replace(", ", ",")
