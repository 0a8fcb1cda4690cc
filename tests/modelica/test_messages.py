"""What is warned of, what is refused, and where the message points."""

import re

import pytest
from pytest import approx

import pyfmi_ctl as fc

HARMLESS = {
    "a package cannot extend the model": "model Icon end Icon; package P extends Icon;"
    "constant Real c = 2; end P; Real y = P.c;",
    "Write `each k`": "model A parameter Real k; end A; A a[2](k=1); Real y = sum(a.k);",
    "k is protected": "model A protected parameter Real k = 2; end A; A a; Real y = a.k;",
    "a is not replaceable": "model A Real z = 1; end A; model B Real z = 2; end B; model H A a;"
    "end H; H h(redeclare B a); Real y = h.a.z;",
    "y is inherited twice.*This one counts": "model A Real y = 1; end A; extends A; extends A(y=2);",
    "y is declared twice": "Real y = 2; Real y = 2;",
    "there is no inner w": "model W parameter Real g = 2; end W; model A outer W w; Real z = w.g;"
    "end A; A a; Real y = a.z;",
    "should be an Integer": "Real x[4/2] = {1, 1}, y = sum(x);",
    "lost is not declared": "Real y = if true then 2 else lost;",
}  # fmt: skip


@pytest.fixture
def library(tmp_path):
    def write(body):
        (tmp_path / "Lib.mo").write_text(f"package Lib\n{body}\nend Lib;")
        return [tmp_path / "Lib.mo"]

    return write


@pytest.mark.parametrize("cause", HARMLESS)
def test_a_harmless_breach_is_told_only_in_the_users_own_file(flat, solve, library, cause):
    text = f"model M\n{HARMLESS[cause]}\nend M;"
    assert solve(text, warns=True)["y"] == approx(2)
    assert re.match(rf"\S*M\.mo:2: .*{cause}", flat(text).warnings[0])
    found = flat("model M Lib.Part part; end M;", library(f"model Part {HARMLESS[cause]} end Part;")).warnings
    assert len(found) == ("inner" in cause)  # that one is the user's to add


def test_a_warning_comes_again_from_the_cache_with_the_files_own_path(source_file):
    text = "model M Real x[2](start=1) = {1, 2}; end M;"
    first, copy = source_file(text), source_file(text)
    for file in (first, first, copy):
        with pytest.warns(fc.ModelWarning, match=rf"^{re.escape(str(file))}:1: .*each start"):
            fc.load(file)


@pytest.mark.parametrize(
    "body",
    [
        'parameter Real k(unit="m^0.5/s") = 1, s(unit="%") = 1, c(unit="J/kg/K") = 1; Real y(unit="m(1/2)") = k + s*c;',
        "Real rate = 2 annotation(Evaluate=true); Real y = rate;",
        "Real y = -1*-2;",
        "package P constant Real c = 2; type T = Real; end P; model A P.T y = P.c; end A;"
        "model B package Q = P; Q.T y = Q.c; end B; extends A; extends B;",
        'Real y = 2 annotation(Dialog(enable=lost > 1, x[1]=2), __Vendor(a="(")); annotation(Icon()); equation',
    ],
)
def test_what_other_tools_take_without_a_word(solve, body):
    assert solve(f"model M {body} end M;")["y"] == approx(2)


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ("Real y = 1; Real y = 2;", "y is declared twice"),
        ("model A Real y = 1; end A; model B Real y = 2; end B; extends A; extends B;", "the two differ"),
        ("model A Real y; end A; extends A(y=1); extends A(y=2);", "y is inherited twice"),
        (
            "model A Real y = 1; end A; extends A(y(start=1)); extends A(y(start=2));",
            "y is inherited twice",
        ),
        (
            "model A Real z; end A; model B A a; end B; extends B(a.z=1); extends B(a.z=2);",
            "a is inherited twice",
        ),
        (
            "model A Real y; end A; model B Real y; end B; extends A(y=1); extends B(y=2);",
            "y is inherited twice",
        ),
        (
            "model A Real z = 1; end A; model B Real z = 2; end B; model C Real z = 3; end C;"
            "model H replaceable A a; end H; extends H(redeclare B a); extends H(redeclare C a);",
            "the two differ",
        ),
        (
            "package P model A Real z = 1; end A; end P; package Q model A Real z = 2; end A; end Q;"
            "model B P.A a; end B; model C Q.A a; end C; extends B; extends C;",
            "the two differ",
        ),
        (
            "package P constant Real c = 1; end P; package Q constant Real c = 2; end Q;"
            "model B Real y = P.c; end B; model C Real y = Q.c; end C; extends B; extends C;",
            "the two differ",
        ),
        (
            "model A import Lib.P.*; import Lib.Q.*; Real y = c; end A; A a;",
            "c is imported from both",
        ),
        ("partial model A end A; A a;", "partial class"),
        ("parameter Real p = time;", "depends on the variable time"),
        ("Real x[2] = {1, 2, 3};", r"has the size \[2\], but its value \[3\]"),
    ],
)
def test_a_breach_that_leaves_the_meaning_open_is_refused_also_in_a_library(flat, library, body, cause):
    libraries = library(
        f"model Part {body} end Part; package P constant Real c = 1; end P; package Q constant Real c = 2; end Q;"
    )
    for text in (f"model M {body} end M;", "model M Lib.Part part; end M;"):
        with pytest.raises(fc.ExportError, match=rf"^\S*M\.mo:1: .*{cause}"):
            flat(text, libraries)


def test_a_message_has_the_line_the_column_the_component_and_near_matches(flat):
    with pytest.raises(fc.ExportError) as caught:
        flat("model M\n  model Tank\n    Real level = 1;\n    Real y = 2*levle;\n  end Tank;\n  Tank tanks[2];\nend M;")
    first, text, mark = str(caught.value).split("\n")
    assert first.endswith("M.mo:4: the variable levle is not declared. Did you mean level?")
    assert text.strip() == "Real y = 2*levle;"
    assert mark == " " * text.index("levle") + "^ M.mo:4:16, in tanks[1]"


@pytest.mark.parametrize(
    ("line", "library_line"),
    [
        ("Lib.Plant plant(pipe(n=1));", 2),
        ("extends Lib.Pipe(n=1);", 2),
        ("constant Real c = Lib.root(-1);", 4),
        ("Real y = Lib.broken;", 5),
    ],
)
def test_a_fault_in_a_library_points_first_at_the_users_line(flat, library, line, library_line):
    libraries = library("""model Pipe parameter Integer n = 2; Real x[n] = ones(n), y = x[2]; end Pipe;
      model Plant Pipe pipe; end Plant;
      function root input Real x; output Real y; algorithm assert(x >= 0, "negative"); y := sqrt(x); end root;
      constant Real broken = lost;""")
    with pytest.raises(fc.ExportError, match=rf"(?s)^\S*M\.mo:3: .*into the library, to \S*Lib\.mo:{library_line}:"):
        flat(f"model M\nReal fine = 1;\n{line}\nend M;", libraries)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("Real x\nReal y;", "2: syntax error: ';' is missing after this"),
        ('Real x "open;\nReal y;', "2: syntax error: this string is never closed"),
        ("Real x;\n/* open", "3: syntax error: this comment is never closed"),
        ("Real x;\nequation x := 1;", "3: syntax error: an equation has ="),
        ("Real flow;", "2: syntax error: a name should come here, not the keyword 'flow'"),
        ("function f end f; equation f = f;", "2: a function cannot be a side"),
        ("record R Real a; end R; R none[0], r; equation r = none[integer(time)];", "2: .*element of an empty array"),
        ("Real x = sinn(1);", "2: the function sinn is not declared. Did you mean sin"),
        ("type E = enumeration(open, shut); E e = E.Open;", "2: .* no literal 'Open'. Did you mean open"),
    ],
)
def test_slips_of_the_pen(flat, text, cause):
    with pytest.raises(fc.ExportError, match=rf"M\.mo:{cause}"):
        flat(f"model M\n{text}\nend M;")
