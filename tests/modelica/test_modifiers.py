"""Modifiers, redeclarations and lookup. Each model gives y a value that a lost or misplaced modifier would change."""

import pytest
from pytest import approx

import pyfmi_ctl as fc

PARTS = """model M
  model Leaf parameter Real k = 1, j = 10; Real z = (k + j)*time; end Leaf;
  model Other extends Leaf(j=20); end Other;
  model Twig Leaf leaf(k=2); end Twig;
  model Branch Twig twig(leaf(k=3)); end Branch;
  model Bush Leaf leaf[2]; end Bush;
  model Row parameter Integer n = 2; Real x[n] = fill(time, n), z = sum(x); end Row;
  model Gains parameter Real k[2] = {1, 1}; end Gains;
  model Holder replaceable model T = Leaf; T t; end Holder;
  model Socket replaceable Leaf leaf(k=2); end Socket;
  model Narrow replaceable Leaf leaf(k=2) constrainedby Leaf(j=30); end Narrow;
  record Data Real a = 1; Real b = 2; end Data;
  model User parameter Data data; Real z = data.a*data.b*time; end User;
  package Medium constant Real c = 1; model Props Real z = c; end Props;
    function f input Real x; output Real y; algorithm y := c*x; end f; end Medium;
  connector Pin Real v; flow Real i; end Pin;
  model Pull Pin pin; equation pin.i = 3; end Pull;
  model Supply Pin pin; equation pin.v = 0; end Supply;
"""

CASES = {
    "dotted": ("Twig t(leaf.k=5); Real y = t.leaf.z;", 15),
    "two dotted": ("Twig t(leaf.k=5, leaf.j=1); Real y = t.leaf.z;", 6),
    "nested in extends": ("model More extends Branch(twig(leaf(j=20))); end More; More m; Real y = m.twig.leaf.z;", 23),
    "scope of a modifier": ("parameter Real j = 4; Leaf leaf(k=j); Real y = leaf.z;", 14),
    "scope in a short class": ("constant Real j = 4; model Short = Leaf(k=j); Short s; Real y = s.z;", 14),
    "scope in extends": ("model More extends Leaf(k=j); end More; More m(j=4); Real y = m.z;", 8),
    "constrainedby": ("replaceable Leaf leaf constrainedby Leaf(k=7); Real y = leaf.z;", 17),
    "constrainedby on an array": ("replaceable Leaf leaf[2] constrainedby Leaf(k=7); Real y = sum(leaf.z);", 34),
    "each dotted": ("Twig t[2](each leaf.k=5); Real y = t[1].leaf.z + t[2].leaf.z;", 30),
    "split": ("parameter Real p[2] = {3, 4}; Twig t[2](leaf.k=2*p); Real y = t[2].leaf.k;", 8),
    "split twice": ("Bush b[2](leaf(k=[1, 2; 3, 4])); Real y = b[2].leaf[1].k;", 3),
    "each outside": ("Bush b[2](each leaf(k={5, 6})); Real y = b[2].leaf[1].k;", 5),
    "each inside": ("Bush b[2](leaf(each k={5, 6})); Real y = b[2].leaf[1].k;", 6),
    "each beside split": (
        "Bush b[2](each leaf.k={5, 6}, leaf.j=[1, 2; 3, 4]); Real y = 10*b[2].leaf[1].k + b[2].leaf[1].j;", 53),
    "split beside each": (
        "Bush b[2](leaf.j=[1, 2; 3, 4], each leaf.k={5, 6}); Real y = 10*b[1].leaf[2].k + b[1].leaf[2].j;", 62),
    "split in the extends-clause of an array's class": (
        "model B extends Bush(leaf(k={5, 6})); end B; B b[2]; Real y = 10*b[1].leaf[2].k + b[2].leaf[1].k;", 65),
    "each of an array": ("Gains g[2](each k={5, 6}); Real y = g[2].k[1];", 5),
    "sizes that differ": ("Row row[2](n={1, 3}); Real y = 10*row[1].z + row[2].z;", 13),
    "array class": ("model Pair = Leaf[2](k={5, 6}); Pair p[3]; Real y = p[3, 1].k + p[1, 2].z;", 21),
    "class with modifiers": ("Holder h(redeclare model T = Leaf(k=3)); Real y = h.t.z;", 13),
    "modified class": ("Holder h(T(k=3)); Real y = h.t.z;", 13),
    "redeclaration keeps modifiers": ("Socket s(redeclare Other leaf); Real y = s.leaf.z;", 22),
    "only those of the constraint": ("Narrow n(redeclare Other leaf); Real y = n.leaf.z;", 31),
    "second redeclaration": (
        "model S = Socket(redeclare replaceable Leaf leaf(j=5)); S s(redeclare Other leaf); Real y = s.leaf.z;", 22),
    "modifier over redeclaration": (
        "model S = Socket(redeclare Other leaf(k=4)); S s(leaf.j=1); Real y = s.leaf.z;", 5),
    "redeclared element": ("model S extends Socket; redeclare Other leaf(j=7); end S; S s; Real y = s.leaf.z;", 9),
    "redeclared in an array": ("Socket s[2](redeclare each Other leaf(k=4)); Real y = s[2].leaf.z;", 24),
    "class extends": (
        "model Base replaceable model T Real a = 1; end T; T t; end Base;"
        "model More extends Base; redeclare model extends T(a=4) Real b = 2*a; end T; end More;"
        "More m; Real y = m.t.b;",
        8),
    "variants of a package": (
        "package Oil = Medium(c=2); package Air = Medium(c=3); Oil.Props props;"
        "Real y = 1000*Medium.c + 100*props.z + 10*Air.f(1) + Oil.f(1);", 1232),
    "default beside redeclared": (
        "model Pipe replaceable package P = Medium; Real z = P.f(1); end Pipe;"
        "Pipe a, b(redeclare package P = Medium(c=5)); Real y = 10*a.z + b.z;", 15),
    "package handed down": (
        "model Pipe replaceable package P = Medium; Real z = P.c; end Pipe;"
        "model Line replaceable package P = Medium; Pipe pipe(redeclare package P = P); end Line;"
        "Line line(redeclare package P = Medium(c=5)); Real y = line.pipe.z;", 5),
    "record value": ("User u(data=Data(b=5)); Real y = u.z;", 5),
    "field over record value": ("model U = User(data=Data(3, 5)); U u(data.a=2); Real y = u.z;", 10),
    "record value over field": ("model U = User(data.a=7); U u(data=Data(3, 5)); Real y = u.z;", 15),
    "records over an array": ("parameter Data d[2](a={3, 4}); User u[2](data=d); Real y = u[2].z;", 8),
    "constructor of a modified base": (
        "record Water extends Data(a=3*b); end Water; parameter Data d = Water(b=7); Real y = d.a;", 21),
    "record in a function": (
        "function f input Real x; output Real y; protected Data d(a=5*x); algorithm y := d.a*d.b;"
        "end f; Real y = f(2);",
        20),
    "value removed": ("model L extends Leaf(z=break); equation z = 4; end L; L l; Real y = l.z;", 4),
    "component left out": ("model T extends Twig(break leaf); Real leaf = 4; end T; T t; Real y = t.leaf;", 4),
    "connection left out": (
        "model Net Pull p; Supply a, b; equation connect(a.pin, p.pin); end Net;"
        "model N extends Net(break connect(p.pin, a.pin)); equation connect(b.pin, p.pin); end N;"
        "N n; Real y = 10*n.a.pin.i + n.b.pin.i;", -3),
    "conditional component": (
        "model Net parameter Boolean on = true; Pull p, q if on; Supply s;"
        "equation connect(s.pin, p.pin); connect(s.pin, q.pin); end Net;"
        "Net a, b(on=false); Real y = 10*a.s.pin.i + b.s.pin.i;", -63),
    "nearest inner": (
        "model Part outer Real t; Real z = t; end Part; model Room inner Real t = 5; Part p; end Room;"
        "inner Real t = 2; Part p; Room r; Real y = 10*p.z + r.p.z;", 25),
    "outer through an array": (
        "model Part outer Real t; end Part; model Room inner Real t; Part p; end Room;"
        "Room r[2](t={3, 4}); Real y = r[2].p.t + 10*sum(r.p.t);", 74),
    "one inner for an array": ("model Part outer Real t; end Part; inner Real t = 3; Part p[2]; Real y = sum(p.t);", 6),
    "inner outer": (
        "model Part outer Real t; Real z = t; end Part; model Room inner outer Real t = 2*t; Part p; end Room;"
        "inner Real t = 3; Room r; Real y = r.p.z;", 6),
    "outer decides a size": (
        "model Part outer Row row; Real x[row.n] = ones(row.n); end Part; inner Row row(n=3);"
        "Part p; Real y = sum(p.x);",
        3),
    "outer function": (
        "partial function G input Real x; output Real y; end G; model Part outer function g = G;"
        "Real z = g(2); end Part;"
        "inner function g = Medium.f; Part p; Real y = p.z;", 2),
    "own function of a built-in name": (
        "function sqrt input Real x; output Real y = x; end sqrt; Real y = sqrt(9) + .sqrt(9);", 12),
}  # fmt: skip


@pytest.mark.parametrize(("body", "expected"), CASES.values(), ids=CASES)
def test_values(solve, body, expected):
    assert solve(f"{PARTS}{body} end M;")["y"] == approx(expected)


def test_imports(solve):
    text = """package P package Q constant Real a = 1, b = 2, c = 3; end Q; constant Real a = 9;
      model M import P.Q.{a}; import R = P.Q; import P.Q.*; Real y = 100*a + 10*R.b + c; end M; end P;"""
    assert solve(text)["y"] == approx(123)


def test_attributes(flat):
    model = flat("""model M type Level = Real(unit="m", min=0, start=1); type Deep = Level(max=9, start=2);
      model Tank Deep h[2](each nominal=3) = {1, 2}; end Tank;
      Tank tank[2](h(start=[4, 5; 6, 7]), each h.min={-1, -2}); end M;""")
    found = [(v.name, v.unit, v.start, v.min, v.max, v.nominal) for v in model.variables[1:3]]
    assert found == [("tank[1].h[2]", "m", 5, -2, 9, 3), ("tank[2].h[1]", "m", 6, -1, 9, 3)]


@pytest.mark.parametrize(
    ("before", "line", "cause"),
    [
        ("", "Leaf leaf(kk=2);", "Leaf has no element 'kk'. Did you mean k"),
        ("", "Twig twig(leaf.jj=2);", "Leaf has no element 'jj'"),
        ("", "Leaf leaf(k(strat=2));", "strat is no attribute of Real. Did you mean start"),
        ("", "Leaf leaf(k=2, k=3);", "k is modified twice"),
        ("", "Twig twig(leaf(k=2), leaf.k=3);", "k is modified twice"),
        ("", "Bush b[2](each leaf.k={1, 2}, leaf.k=[1, 2; 3, 4]);", "k is modified twice"),
        ("", "Leaf leaf[2](k={1, 2, 3});", r"leaf has the size \[2\], but this value of k \[3\]"),
        ("", "Leaf leaf[2](k={1});", r"leaf has the size \[2\], but this value of k \[1\]"),
        ("", "Leaf leaf[2](z(start={1, 2, 3}));", r"leaf has the size \[2\], but this value of start \[3\]"),
        ("", "Bush b[1](leaf(k=[1, 2, 3]));", r"leaf has the size \[2\], but this value of k \[3\]"),
        ("", "parameter Data d[1] = {Data(), Data()};", r"d has the size \[1\], but its value \[2\]"),
        ("model F final parameter Real k = 1; end F;", "F f(k=2);", "k is final"),
        ("model F Twig twig(final leaf.k=1); end F;", "F f(twig(leaf(k=2)));", "k is final"),
        ("model F final Twig twig; end F;", "F f(twig.leaf.k=2);", "twig is final"),
        ("model F Twig twig(final leaf(k=1), leaf.j=2); end F;", "F f(twig.leaf.k=2);", "leaf is final"),
        ("model F Real x(final start=1) = 1; end F;", "F f(x.start=2);", "start is final"),
        ("model F = Socket(redeclare final Other leaf);", "F f(redeclare Leaf leaf);", "leaf is final"),
        ("Real x[3]; equation x[1] = 1;", "for i in 1:2 loop x[i + 1] = x[i - 1]; end for;", "one-based"),
        ("Supply s[2]; Pull p[2]; equation for i in 1:2 loop", "connect(s[i].pin, p[i + 1].pin); end for;", "outside"),
        (
            "connector Plug Real v, w; flow Real i; end Plug; Pull pull; Plug plug; equation",
            "connect(pull.pin, plug);",
            "only one has w",
        ),
        ("input Real u;", "Real y = der(u);", "the derivative of the input u"),
    ],
)
def test_refusals_give_the_line(flat, before, line, cause):
    number = PARTS.count("\n") + 2
    with pytest.raises(fc.ExportError, match=rf"M\.mo:{number}: .*{cause}"):
        flat(f"{PARTS}{before}\n{line}\nend M;")


@pytest.mark.parametrize(
    ("body", "settings", "expected"),
    [
        ("Row row; output Real y = row.z;", {"row.n": 5}, 5),
        ("Row row[2]; output Real y = 10*row[1].z + row[2].z;", {"row[2].n": 5}, 25),
        ("parameter Real p = 1; Leaf leaf[3](k=fill(p, 3)); output Real y = sum(leaf.z);", {"p": 2}, 36),
        ("parameter Data given(a=3); User user(data=given); output Real y = user.z;", {"given.b": 5}, 15),
        ("parameter Real p = 0; Real x[2]; output Real y = sum(x);"
         "equation for i in 1:2 loop if p > i then x[i] = time; else x[i] = 0; end if; end for;", {"p": 1.5}, 1),
        ("parameter Real p = 0; Pull pull; Supply a, b; output Real y = a.pin.i;"
         "equation if p > 1 then connect(a.pin, pull.pin); else connect(b.pin, pull.pin); end if;", {"p": 2}, -3),
        ("parameter Integer p = 1; Pull pull; Supply s[2]; output Real y = s[2].pin.i;"
         "equation connect(s[p].pin, pull.pin);", {"p": 2}, -3),
        ("parameter Real p = 2; input Real u(start=p); output Real y = u;", {"p": 6}, 6),
        ("parameter Boolean on; Pull p if on; Supply s; output Real y = s.pin.i; equation connect(s.pin, p.pin);",
         {"on": True}, -3),
        ("parameter Integer n = 1, m[2] = {1, 2*n}; Row a(n=m[1]), b(n=m[2]); output Real y = 10*a.z + b.z;",
         {"n": 3, "m[1]": 2}, 26),
    ],
    ids=["size in a component", "size in an array", "fill", "record", "if in a loop", "if around connect", "index",
         "start of an input", "condition without a default", "element beside one that follows"],
)  # fmt: skip
def test_settings_take_effect(modelica, body, settings, expected):
    plant = modelica(f"{PARTS}{body} end M;", "M", **settings)
    assert fc.simulate(plant, stop=1, dt=1)["y"][-1] == approx(expected)


def scaling(factor):
    return f"function f input Real x; output Real y; algorithm y := {factor}*x; end f;"


@pytest.mark.parametrize(
    "body",
    [
        lambda k: f"{scaling(k)} Real y = f(1);",
        lambda k: f"function f = Q{k}.f; Real y = f(1);",
        lambda k: f"package Medium = Q{k}; Real y = Medium.f(1);",
        lambda k: f"extends Q{k}.S;",
        lambda k: f"Pipe pipe(redeclare package Medium = F{k}); Real y = pipe.y;",
    ],
)
def test_calls_that_are_written_alike_keep_their_own_functions(solve, body):
    parts = "".join(
        f"""package Q{k} {scaling(k)} model S Real y = f(1); end S; end Q{k};
        package F{k} extends Base; redeclare function extends f algorithm y := {k}*x; end f; end F{k};
        model M{k} {body(k)} end M{k};"""
        for k in (2, 3)
    )
    found = solve(f"""package P {parts}
      partial package Base replaceable partial function f input Real x; output Real y; end f; end Base;
      model Pipe replaceable package Medium = Base; Real y = Medium.f(1); end Pipe;
      model M M2 a; M3 b; end M; end P;""")
    assert (found["a.y"], found["b.y"]) == approx((2, 3))


@pytest.mark.parametrize("bases", ["extends A; extends B;", "extends B; extends A;"])
def test_a_variable_inherited_twice_keeps_the_further_attributes_of_one(flat, bases):
    text = "model M model A Real x(start=%s); end A; model B Real x(start=2, min=1); end B; %s equation x = 3; end M;"
    [x] = flat(text % (2, bases)).variables
    assert (x.start, x.min) == (2, 1)
    with pytest.raises(fc.ExportError, match="the two differ"):
        flat(text % (5, bases))


def test_a_class_inherited_from_two_variants_of_a_package(solve):
    text = """model M
      package P constant Real c = 1; model A parameter Real k = c; end A; end P;
      package Q = P(c=%d);
      extends P.A; extends Q.A;
      Real y = k;
    end M;"""
    assert solve(text % 1)["y"] == approx(1)
    with pytest.raises(fc.ExportError, match="k is inherited twice, from packages that differ in c"):
        solve(text % 2)
