"""A library's classes are read only when they are needed, and then are what they would be if all were read."""

from dataclasses import fields, is_dataclass
from pathlib import Path

import pytest

from pyfmi_ctl._support import bundled
from pyfmi_ctl.core.errors import ExportError
from pyfmi_ctl.modelica.places import SourceFile
from pyfmi_ctl.modelica.syntax import nodes
from pyfmi_ctl.modelica.syntax.parser import parse

PLAIN = """package P
  constant Real c = 2;
  function f "twice"
    input Real x; output Real y;
  algorithm
    y := c*x;
  end f;
  package Q
    partial model A
      Real x = 1;
    end A;
    replaceable model B
      extends A;
    end B constrainedby A "a constraint";
    redeclare record extends R(a=1) "more"
      Real b;
    end R;
  end Q;
end P;"""
MISLEADING = [
    'model A "\n end A;\n model B \\" \n" Real x;\n end A;',
    "model A /*\n end A;\n*/ Real x; // it's \"\n end A;",
    "model A Real '\"'; Real x;\n end A;\n model B Real '\"';\n end B;",
    "model A model A Real x;\n end A;\n end A;",
    "model A\n model A Real x; end A;\n end A;",
    "model A end A;\n model B end B; model C\n end C;",
    "package A package A package A\n end A;\n end A;\n end A;",
    "constant Real c = 1; model A\n function f input Real x;\n end f; end A;",
    "constant Real g = h(k =\n function f(a=1));\n function f\n end f;",
    "model A =\n B;\n model B\n equation if true then\n end if;\n end B;",
]


def spelled_out(node, source):
    """The tree with a line and a column in place of each token's number."""
    if isinstance(node, nodes.ClassDefinition):
        node.read()
    if isinstance(node, nodes.Chain):
        return [
            spelled_out(node.first, source),
            *((x, source.line_and_column(at), spelled_out(y, source)) for x, at, y in node.rest),
        ]
    if is_dataclass(node):
        parts = {one.name: getattr(node, one.name) for one in fields(node)}
        return {k: source.line_and_column(x) if k == "at" else spelled_out(x, source) for k, x in parts.items()}
    if isinstance(node, list | tuple | dict):
        return [spelled_out(item, source) for item in (node.items() if isinstance(node, dict) else node)]
    return None if isinstance(node, SourceFile) else node


def assert_same_as_whole(text):
    whole, in_parts = (parse.__wrapped__(Path("P.mo"), text, own).classes[0] for own in (True, False))
    assert spelled_out(in_parts, in_parts.source) == spelled_out(whole, whole.source)


@pytest.mark.parametrize("text", [PLAIN, *(f"package P\n {inner}\nend P;" for inner in MISLEADING)])
def test_parts_make_up_the_whole(text):
    assert_same_as_whole(text)


def test_the_bundled_library_as_one_file():
    texts = [file.read_text("utf-8").partition(";")[2] for file in sorted(bundled.MODELICA.rglob("Components/*.mo"))]
    assert len(texts) > 5
    assert_same_as_whole(f"package P{''.join(texts)}\nend P;")


def test_only_what_is_needed_is_read():
    (package,) = parse.__wrapped__(Path("P.mo"), PLAIN, False).classes
    assert "algorithm" not in package.source.words
    package.members["f"].read()
    assert "algorithm" in package.source.words
    assert "constrainedby" not in package.source.words


def test_a_fault_counts_in_the_classes_that_are_used(tmp_path, solve):
    library = tmp_path / "P.mo"
    library.write_text(PLAIN.replace("Real x = 1;", "Real x = 1 2;"))
    assert solve("model M Real y = P.f(3); end M;", [library]) == {"y": pytest.approx(6)}
    with pytest.raises(ExportError, match=r"(?s)syntax error: ';' is missing.*P\.mo:10:16"):
        solve("model M extends P.Q.A; end M;", [library])
