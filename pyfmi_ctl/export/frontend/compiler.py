"""Running rumoca on a source, and giving each of its complaints a file and a line."""

from __future__ import annotations

import json
import os
import re
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import rumoca

from pyfmi_ctl.errors import ExportError
from pyfmi_ctl.export.frontend.dae import Dae
from pyfmi_ctl.export.frontend.streams import disguise_stream_operators
from pyfmi_ctl.export.model import Place
from pyfmi_ctl.export.source import Source, place_of_line
from pyfmi_ctl.export.tokens import IDENTIFIER, classes_in, tokenize

# Variables and equations of the wrapper model are in this file.
WRAPPER_FILE = Path("(the settings for this export)")

_WRAPPER = "PyfmiCtlExport"
_MOST_PROBES = 40
_LOCATION = re.compile(r"\s*\[[^\[\]]*?(file\d+\.mo):(\d+):\d+\]")
_UNBALANCED = re.compile(r"unbalanced model: (\d+) equations, (\d+) unknowns")
_UNRESOLVED = re.compile(r"unresolved ([a-z ]+?)(?: reference)?: '(.+)'")
_STAGE = re.compile(r"^(\w+ failed: )?\S+ (failed in \w+|could not be compiled): ")

# What rumoca calls a construct that it cannot lower, with our name for it and the word that marks it in the source.
_CONSTRUCTS = {
    "function statement": ("a while-loop without a bounded counter", "while"),
    "function loop reduction": ("break in a loop", "break"),
    "function return": ("return before the end of a function", "return"),
    "function loop domain": ("a loop whose range changes during a run", "for"),
    "derivative expression": ("der() of an expression; give the expression a variable", "der"),
    "algorithm": ("this algorithm section", "algorithm"),
}


class _Refusal(Exception):
    """rumoca's own message."""


def compile_source(source: Source, modifiers: str = "") -> Dae:
    """Flatten a model, with a Modelica modification such as ``cells=40``."""
    texts, padding, complaint = source.texts, "", ""
    while True:
        try:
            return _compile(source, texts, modifiers, padding)
        except _Refusal as refusal:
            complaint = complaint if padding else str(refusal)
        if padding:
            break
        if counts := _UNBALANCED.search(complaint):
            # rumoca gives only the counts. Padding gets the equations out, and the analysis names the fault.
            missing = int(counts[2]) - int(counts[1])
            padding = "equation " + "0 = time; " * missing if missing > 0 else f"Real pyfmiCtlSpare[{-missing}];"
        elif "cannot resolve indexed stream reference" in complaint and texts is source.texts:
            texts = {file: disguise_stream_operators(text) for file, text in texts.items()}
        else:
            break
    raise syntax_error(source.texts) or _explain(complaint, source, modifiers)


def syntax_error(texts: Mapping[Path, str]) -> ExportError | None:
    for file, text in texts.items():
        for diagnostic in rumoca.validate_source(text, filename="file0.mo"):
            message = re.sub(r"\x1b\[[\d;]*m", "", diagnostic.message)
            if location := _LOCATION.search(message):
                cause = next(line for line in message.splitlines() if "×" in line).split("×", 1)[1].strip()  # noqa: RUF001
                return place_of_line(file, text, int(location[2])).error(f"syntax error: {cause}")
    return None


def _file_names(source: Source) -> dict[str, Path]:
    return {f"file{number}.mo": path for number, path in enumerate([WRAPPER_FILE, *source.texts])}


def _compile(source: Source, texts: Mapping[Path, str], modifiers: str, padding: str = "") -> Dae:
    names = _file_names(source)
    wrapper = f"model {_WRAPPER} extends {source.model.name}({modifiers}); {padding} end {_WRAPPER};"
    texts = {WRAPPER_FILE: wrapper if modifiers or padding else f"model {_WRAPPER} end {_WRAPPER};", **texts}
    # rumoca loads every file beside the one that it is given; their within-clauses rebuild the packages.
    with tempfile.TemporaryDirectory() as folder, _without_modelica_path():
        for name, path in names.items():
            Path(folder, name).write_bytes(texts[path].encode())
        try:
            model = rumoca.Session().load(
                str(Path(folder, "file0.mo")), model=_WRAPPER if modifiers or padding else source.model.name
            )
            dae, flat = model.to_json("dae"), model.to_json("flat")
        except (KeyboardInterrupt, SystemExit):
            raise
        except BaseException as error:  # a panic in rumoca is no Exception
            raise _Refusal(str(error)) from None
    originals = texts | source.texts
    return Dae(json.loads(dae), json.loads(flat), {name: (path, originals[path]) for name, path in names.items()})


@contextmanager
def _without_modelica_path() -> Iterator[None]:
    """The snapshot already holds what the model takes from MODELICAPATH, and the cache knows only the snapshot."""
    hidden = os.environ.pop("MODELICAPATH", None)
    try:
        yield
    finally:
        if hidden is not None:
            os.environ["MODELICAPATH"] = hidden


def _explain(message: str, source: Source, modifiers: str) -> ExportError:
    first = _STAGE.sub("", message.split("\nRelated failures")[0]).strip()
    cause = _LOCATION.sub("", first).replace(_WRAPPER, source.model.name)
    if location := _LOCATION.search(message):
        file = _file_names(source)[location[1]]
        if file == WRAPPER_FILE:
            return ExportError(f"{source.model.name} cannot take {modifiers}: {cause}")
        return place_of_line(file, source.texts[file], int(location[2])).error(cause)
    if unresolved := _UNRESOLVED.search(cause):
        kind, name = unresolved.groups()
        hint = " Put the library's folder in MODELICAPATH." if name.startswith("Modelica.") else ""
        what = "variable" if kind == "component" else kind
        return _unresolved_place(name, message, source, modifiers).error(f"the {what} {name} is not declared.{hint}")
    quoted = re.findall(r"`([^`]+)`|'([^']+)'", cause)
    names = [backticked or plain for backticked, plain in quoted]
    for owner, (construct, keyword) in _CONSTRUCTS.items():
        if "unsupported" in cause and names and names[0].endswith(owner):
            return _keyword_place(keyword, names[1:], source).unsupported(construct)
    for name in names:
        for file, offset in _occurrences(name, source):
            return source.place_at(file, offset).error(cause)
    return source.place.error(cause)


def _occurrences(name: str, source: Source) -> Iterator[tuple[Path, int]]:
    """Where a dotted name stands, or else the longest end of it, since rumoca puts instance names in front."""
    parts = re.findall(IDENTIFIER, re.sub(r"\[.*?\]", "", name)) if " " not in name else []
    for first in range(len(parts)):
        wanted = [word for part in parts[first:] for word in (".", part)][1:]
        found = [
            (file, tokens[at].offset)
            for file in dict.fromkeys([source.file, *source.texts])
            if parts[-1] in source.texts[file]
            for tokens in [tokenize(source.texts[file])]
            for at in range(len(tokens))
            if tokens[at].text == wanted[0] and [token.text for token in tokens[at : at + len(wanted)]] == wanted
        ]
        if found:
            yield from found
            return


def _unresolved_place(name: str, message: str, source: Source, modifiers: str) -> Place:
    """Of several uses of a name, the one at fault is the one whose renaming removes a complaint about it."""
    candidates = list(_occurrences(name, source))[:_MOST_PROBES]
    for file, offset in candidates if len(candidates) > 1 else ():
        text = source.texts[file]
        try:
            _compile(source, source.texts | {file: f"{text[:offset]}probe_{text[offset:]}"}, modifiers)
        except _Refusal as refusal:
            if str(refusal).replace("probe_", "") == message and "probe_" in str(refusal):
                return source.place_at(file, offset)
    return source.place_at(*candidates[0]) if candidates else source.place


def _keyword_place(keyword: str, names: list[str], source: Source) -> Place:
    """The first use of a keyword, in the function that rumoca names if it names one."""
    for only_named in (True, False):
        for file in dict.fromkeys([source.file, *source.texts]):
            tokens = tokenize(source.texts[file])
            for found in classes_in(source.texts[file]):
                named = any(f".{found.name}".endswith(f".{name}") for name in names)
                for at in found.tokens if named or not (only_named or found.kind == "function") else ():
                    simple_derivative = keyword == "der" and tokens[min(at + 3, len(tokens) - 1)].text in ")[."
                    if tokens[at].text == keyword and not simple_derivative:
                        return source.place_at(file, tokens[at].offset)
    return source.place
