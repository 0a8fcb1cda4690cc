"""Legal Modelica that rumoca by itself drops or misreads. Each gives the right value, or is refused by line."""

import pytest
from pytest import approx

import pyfmi_ctl as fc

PARTS = """model M
  model Leaf parameter Real k = 1, j = 10; Real z = (k + j)*time; end Leaf;
  model Twig Leaf leaf(k=2); end Twig;
  model Branch Twig twig(leaf(k=3)); end Branch;
  model Row parameter Integer n = 2; Real x[n] = fill(time, n), z = sum(x); end Row;
  record Data Real a = 1; Real b = 2; end Data;
  model User parameter Data data; Real z = data.a*data.b*time; end User;
  connector Pin Real v; flow Real i; end Pin;
  model Pull Pin pin; equation pin.i = 3; end Pull;
  model Supply Pin pin; equation pin.v = 0; end Supply;
"""


def final(plant):
    return fc.simulate(plant, stop=1, dt=1)["y"][-1]


@pytest.mark.parametrize(
    ("body", "expected"),
    [
        ("Twig t(leaf.k=5); output Real y = t.leaf.z;", 15),
        ("Twig t(leaf.k=5, leaf.j=1); output Real y = t.leaf.z;", 6),
        ("Real x(fixed=true); model S Real x(fixed=true); equation der(x) = 0; end S; S s(x.start=4);"
         "output Real y = s.x; equation der(x) = 0;", 4),
        ("model More extends Branch(twig(leaf(j=20))); end More; More m; output Real y = m.twig.leaf.z;", 23),
        ("replaceable Leaf leaf constrainedby Leaf(k=7); output Real y = leaf.z;", 17),
        ("Twig t[2](each leaf.k=5); output Real y = t[1].leaf.z + t[2].leaf.z;", 30),
    ],
    ids=["dotted", "two dotted", "dotted start", "nested in extends", "constrainedby", "each dotted"],
)  # fmt: skip
def test_modifiers_take_effect(modelica, body, expected):
    assert final(modelica(f"{PARTS}{body} end M;", "M")) == approx(expected)


@pytest.mark.parametrize(
    ("body", "settings", "expected"),
    [
        ("Row row; output Real y = row.z;", {"row.n": 5}, 5),
        ("parameter Real p = 1; Leaf leaf[3](k=fill(p, 3)); output Real y = sum(leaf.z);", {"p": 2}, 36),
        ("parameter Data given(a=3); User user(data=given); output Real y = user.z;", {"given.b": 5}, 15),
        ("parameter Real p = 0; Real x[2]; output Real y = sum(x);"
         "equation for i in 1:2 loop if p > i then x[i] = time; else x[i] = 0; end if; end for;", {"p": 1.5}, 1),
        ("parameter Real p = 0; Pull pull; Supply a, b; output Real y = a.pin.i;"
         "equation if p > 1 then connect(a.pin, pull.pin); else connect(b.pin, pull.pin); end if;", {"p": 2}, -3),
        ("parameter Integer p = 1; Pull pull; Supply s[2]; output Real y = s[2].pin.i;"
         "equation connect(s[p].pin, pull.pin);", {"p": 2}, -3),
        ("parameter Real p = 2; input Real u(start=p); output Real y = u;", {"p": 6}, 6),
    ],
    ids=["size in a component", "fill", "record", "if in a loop", "if around connect", "index", "start of an input"],
)  # fmt: skip
def test_settings_take_effect(modelica, body, settings, expected):
    assert final(modelica(f"{PARTS}{body} end M;", "M", **settings)) == approx(expected)


@pytest.mark.parametrize(
    "equations",
    [
        'if time > 0.25 then y = 1; assert(time < 0.5, "late"); else y = 0; assert(time < 0.3, "early"); end if;',
        'y = 0; for i in 1:2 loop if i == 2 then assert(time < i/4, "late"); end if; end for;',
        'y = 0; if time < 0.25 then assert(time < 0.3, "early"); else assert(time < 0.5, "late"); end if;',
    ],
)
def test_assertions_in_if_equations_hold_in_their_branch(modelica, equations):
    with pytest.raises(fc.SimulationError, match=r"at t = 0\.5: late"):
        final(modelica(f"model M output Real y; equation {equations} end M;"))


def test_an_assertion_in_an_initial_algorithm_holds_only_then(modelica):
    text = """model M parameter Real p = 0; output Real y = p + time;
    initial algorithm assert(y < 0.5, "starts too high"); end M;"""
    assert final(modelica(text)) == 1
    with pytest.raises(fc.SimulationError, match="starts too high"):
        final(modelica(text, p=1))


def test_an_unused_import_from_another_file(source_file):
    file = source_file("model M import Extras.*; output Real y = 2*time; end M;")
    file.with_name("Extras.mo").write_text("package Extras constant Real c = 1; end Extras;")
    assert final(fc.load(file)) == 2


MEDIA = "package Medium constant Real c = 1; model Props Real z = c; end Props; end Medium;"


@pytest.mark.parametrize(
    ("before", "line", "cause"),
    [
        ("", "Leaf leaf(kk=2);", "Leaf has no element 'kk'. Did you mean k"),
        ("", "Twig twig(leaf.jj=2);", "Leaf has no element 'jj'"),
        ("model F final parameter Real k = 1; end F;", "F f(k=2);", "k is final"),
        (
            "connector Other Real v, w; flow Real i; end Other; Pull pull; Other other; equation",
            "connect(pull.pin, other);",
            "only one has w",
        ),
        ("function sqrt input Real x; output Real y; algorithm y := x; end sqrt;", "Real y = sqrt(time);", "hides"),
        (
            "model Holder replaceable model T = Leaf; T t; end Holder;",
            "Holder holder(redeclare model T = Leaf(k=3));",
            "modifiers in the redeclaration of the class T",
        ),
        ("parameter Real j = 4; Short s;", "model Short = Leaf(k=j);", "the name j in this short class definition"),
        (
            "Real y = f(time); function f input Real x; output Real y; protected",
            "Data data(a=5); algorithm y := data.a*x; end f;",
            "modifiers on the record data in a function",
        ),
        (f"{MEDIA} package Oil = Medium(c=2); Real a = Oil.c;", "Real b = Medium.c;", "using M.Medium itself beside"),
        (
            f"{MEDIA} package Oil = Medium(c=2); package Air = Medium(c=3); Real a = Air.c;",
            "Oil.Props props;",
            "several variants",
        ),
        ("Real y = f(time);", "function f input Real x; output Real y; algorithm y := f(x); end f;", "recursion"),
        ("Real x[3]; equation x[1] = 1;", "for i in 1:2 loop x[i + 1] = x[i - 1]; end for;", "one-based"),
        ("Supply s[2]; Pull p[2]; equation for i in 1:2 loop", "connect(s[i].pin, p[i + 1].pin); end for;", "outside"),
        ("Supply s[2]; Pull p; equation", "connect(s[0].pin, p.pin);", "outside its array"),
        (
            "model Bus parameter Integer n = 1; Pin pin[n]; equation pin.v = zeros(n); end Bus;"
            "Bus bus(n=2); Pull p[3]; equation connect(bus.pin[2], p[2].pin); if bus.n > 5 then "
            "connect(bus.pin[6], p[1].pin); else connect(bus.pin[1], p[1].pin); end if;",
            "connect(bus.pin[3], p[3].pin);",
            "outside its array",
        ),
        ("input Real u;", "Real y = der(u);", "the derivative of the input u"),
    ],
)
def test_refusals_give_the_line(modelica, before, line, cause):
    number = PARTS.count("\n") + 2
    with pytest.raises(fc.ExportError, match=rf"M\.mo:{number}: .*{cause}"):
        modelica(f"{PARTS}{before}\n{line}\nend M;", "M")


def scaling(factor, name="f"):
    return f"function {name} input Real x; output Real y; algorithm y := {factor}*x; end {name};"


PACKAGES = "".join(f"package Q{k} {scaling(k)} model S Real y = f(time); end S; end Q{k};" for k in (2, 3))
FLUIDS = "partial package Base replaceable partial function f input Real x; output Real y; end f; end Base;" + "".join(
    f"package F{k} extends Base; redeclare function extends f algorithm y := {k}*x; end f; end F{k};" for k in (2, 3)
)


def two_models(body, shared=""):
    parts = "".join(f"model M{k} {body(k)} end M{k};" for k in (2, 3))
    return f"package P {PACKAGES} {shared} {parts} model M M2 a; M3 b; output Real y[2] = {{a.y, b.y}}; end M; end P;"


@pytest.mark.parametrize(
    "body",
    [
        lambda k: f"{scaling(k)} Real y = f(time);",
        lambda k: f"replaceable {scaling(k)} Real y = f(time);",
        lambda k: f"function f = Q{k}.f; Real y = f(time);",
        lambda k: f"package Medium = Q{k}; Real y = Medium.f(time);",
        lambda k: f"extends Q{k}.S;",
        lambda k: f"Pipe pipe(redeclare package Medium = F{k}); Real y = pipe.y;",
    ],
)
def test_calls_that_are_written_alike_keep_their_own_functions(modelica, body):
    shared = f"{FLUIDS} model Pipe replaceable package Medium = Base; Real y = Medium.f(time); end Pipe;"
    result = fc.simulate(modelica(two_models(body, shared), "M"), dt=1)
    assert (result["y[1]"][-1], result["y[2]"][-1]) == (2, 3)


def test_a_default_medium_beside_another_is_refused(modelica):
    shared = (
        f"{FLUIDS} model Pipe replaceable package Medium = F2 constrainedby Base; Real y = Medium.f(time); end Pipe;"
    )
    text = two_models(lambda k: f"Pipe pipe{'(redeclare package Medium = F3)' * (k == 3)}; Real y = pipe.y;", shared)
    with pytest.raises(fc.ExportError, match="give it a partial default"):
        modelica(text, "M")


def test_the_constructor_of_a_record_that_modifies_its_base(modelica):
    plant = modelica("""model M record Fluid Real rho = 1, cp = 1, nu = 1; end Fluid;
      record Water extends Fluid(rho=995, cp=4.2e3); end Water;
      parameter Fluid a = Water(), b = Water(cp=7); output Real y[4] = {a.rho, a.cp, b.cp, b.nu}; end M;""")
    assert list(fc.simulate(plant).to_pandas().iloc[0]) == [995, 4200, 7, 1]


@pytest.mark.parametrize(
    "condition", ["mode == Mode.b", "system.follows == Mode.b", "system.on", "n == 2", "system.r > 1"]
)
@pytest.mark.parametrize(
    "use",
    [
        "initial equation if {0} then x = 1; end if; equation der(x) = 0;",
        "equation if {0} then x = 1; end if; if not ({0}) then x = 0; end if;",
        "Real z[n] = ones(n); equation x = sum(z) - 1;",
    ],
)
def test_an_outer_component_decides_by_the_values_of_the_inner(modelica, condition, use):
    text = f"""package P type Mode = enumeration(a, b);
      model System parameter Mode mode = Mode.a, follows = mode; parameter Boolean on = false; parameter Integer n = 1;
        parameter Real r = 0; end System;
      model Part outer System system; parameter Mode mode = system.mode; parameter Integer n = system.n;
        Real x(start=5); {use.format(condition)} end Part;
      model M parameter Integer two = 2; Part part; inner System system(mode=Mode.b, on=true, n=two, r=2);
        output Real y = part.x; end M;
    end P;"""
    assert fc.simulate(modelica(text, "M"), stop=0)["y"][0] == 1
    if "n" in condition.split():
        assert fc.simulate(modelica(text, "M", two=3), stop=0)["y"][0] != 1
