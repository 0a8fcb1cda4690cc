"""The shared libraries of an FMU, for this machine or for others."""

from __future__ import annotations

import struct
from collections.abc import Sequence
from pathlib import Path

from pyfmi_ctl._support import host
from pyfmi_ctl._support.compilers import find_compiler, zig_compiler
from pyfmi_ctl.core.errors import ExportError
from pyfmi_ctl.export.functions import CompiledFunctions
from pyfmi_ctl.export.options import Options
from pyfmi_ctl.export.toolchain import compile_library

# For each platform its file extension, and for each of its FMI 3 names the target of zig.
# An old glibc and macOS let the binaries run on old systems too.
_PLATFORMS = {
    "linux64": (".so", {"x86_64-linux": "x86_64-linux-gnu.2.17"}),
    "win64": (".dll", {"x86_64-windows": "x86_64-windows-gnu"}),
    "darwin64": (".dylib", {"x86_64-darwin": "x86_64-macos.10.13", "aarch64-darwin": "aarch64-macos.11.0"}),
}
_PAGE_BITS = 14


def binaries(
    sources: Sequence[Path], identifier: str, options: Options, functions: CompiledFunctions, with_runtime: bool = True
) -> dict[str, bytes]:
    """The files by their names in the archive. The folder of the sources takes the scratch files."""

    beside: dict[str, bytes] = {}  # the shared libraries that it needs

    def built(compiler: Sequence[str], name: str, extension: str, platform: str) -> bytes:
        library = sources[0].parent / name / (identifier + extension)
        library.parent.mkdir()
        found = [linked.file_for(platform) for linked in functions.linked]
        for file in (file for file in found if file and file.suffix == extension):
            beside[f"binaries/{platform if options.fmi == 2 else name}/{file.name}"] = file.read_bytes()
        functions.inputs.update(dict.fromkeys(filter(None, found)))
        libraries = [file or linked.name for file, linked in zip(found, functions.linked, strict=True)]
        with functions.blaming_externals():
            compile_library(compiler, sources, library, options.fmi, functions.foreign, libraries, with_runtime)
        return library.read_bytes()

    zig = zig_compiler()
    is_own = all(host.PLATFORM_TUPLE in _PLATFORMS[platform][1] for platform in options.platforms)
    if not options.platforms or (is_own and not zig):
        folder, extension = host.PLATFORM if options.fmi == 2 else host.PLATFORM_TUPLE, host.LIBRARY_EXTENSION
        content = built(find_compiler(), folder, extension, host.PLATFORM)
        return {f"binaries/{folder}/{identifier}{extension}": content} | beside
    if not zig:
        raise ExportError("Binaries for other platforms need the extra ziglang. Get it with: pip install ziglang")
    files: dict[str, bytes] = {}
    for platform in options.platforms:
        extension, targets = _PLATFORMS[platform]
        found = {name: built([*zig, "-target", target], name, extension, platform) for name, target in targets.items()}
        if options.fmi == 2:  # which has one folder for both kinds of Mac
            found = {platform: _universal(list(found.values())) if len(found) > 1 else found.popitem()[1]}
        files |= {f"binaries/{name}/{identifier}{extension}": content for name, content in found.items()}
    return files | beside


def _universal(libraries: Sequence[bytes]) -> bytes:
    """Mach-O files as one: a table of their processors and places, and then each at the start of a page."""
    page = 1 << _PAGE_BITS
    table, body = struct.pack(">II", 0xCAFEBABE, len(libraries)), b""
    for library in libraries:
        body += bytes(-len(body) % page)
        table += struct.pack(">5I", *struct.unpack_from("<II", library, 4), page + len(body), len(library), _PAGE_BITS)
        body += library
    return table.ljust(page, b"\0") + body
