"""Long models flatten, and those beyond a limit are refused by line before time or memory runs out."""

import pytest
from pytest import approx

import pyfmi_ctl as fc
from pyfmi_ctl.modelica.terms import substitute


def each(pattern, count):
    return "".join(pattern.format(k=k, next=k + 1) for k in range(count))


def running(statements, variables=""):
    return f"function f output Real y = 0; protected {variables} algorithm {statements} end f; constant Real c = f();"


BEYOND = {
    "array": ("Real x[100000000];", "beyond the limit"),
    "fill": ("Real y = sum(fill(1, 100000, 100000));", "beyond the limit"),
    "range": ("Real y = sum(1:1000000000);", "beyond the limit"),
    "dimensions": (f"Real x[{each('1,', 99)}1];", "32 dimensions"),
    "braces": (f"Real y = sum({'{' * 99}1{'}' * 99});", "32 dimensions"),
    "loops": ("Real y; equation for i in 1:50000, j in 1:5000 loop y = i; end for;", "steps"),
    "arrays in a loop": ("Real y[20000]; equation for i in 1:20000 loop y = fill(i, 20000); end for;", "steps"),
    "sums in a sum": ("Real y = sum(sum(i*j for i in 1:10000) for j in 1:100000);", "steps"),
    "components": ("model A end A; model B A a[1000]; end B; model C B b[1000]; end C; C c[500];", "components"),
    "arrays in components": ("model A Real x[1000000]; end A; A a[1000];", "variables"),
    "doubling components": (
        f"model A0 end A0; {each('model A{next} A{k} a, b; end A{next};', 40)} A40 a;", "components"),
    "doubling bases": (
        f"model A0 end A0; {each('model A{next} extends A{k}; extends A{k}; end A{next};', 40)} A40 a;", "inherits"),
    "a class in itself": ("model A A a; end A; A a;", "contain itself"),
    "a class below itself": ("model A extends B; end A; model B extends A; end B; A a;", "extends itself"),
    "a package in itself": (
        "package A package B extends A; end B; constant Real c = B.c; end A; Real y = A.c;", "too many others"),
    "aliases": (f"type T0 = Real; {each('type T{next} = T{k};', 5000)} T5000 y = 1;", "too many others"),
    "long aliases": (
        f"type T0 = Real; {each('type T{next} extends T{k}; end T{next};', 2000)} T2000 y = 1;", "too many others"),
    "constants": (each("constant Real c{k} = c{next};", 2000), "too many others"),
    "brackets": (f"Real y = {'(' * 100_000}1{')' * 100_000};", "nested more than"),
    "statements": (f"Real y; equation {'if true then ' * 1000}", "nested more than"),
    "dotted modifier": (f"Real y({'a.' * 100_000}b=1);", "more than 200 parts"),
    "indices": (f"Real y = sum(1 for {each('i{k} in 1:1, ', 1000)} j in 1:1);", "nested more than"),
    "recursion": (running("y := f();"), "recursion"),
    "endless loop": (running("while true loop y := y + 1; end while;"), "has not ended"),
    "endless loop on a copy": (
        running("while true loop b := a; end while;", "Real a[100000], b[100000];"), "has not ended"),
    "growing strings": (running("while true loop s := s + s; end while;", 'String s[1] = {"a"};'), "longer than"),
}  # fmt: skip


@pytest.mark.parametrize(("body", "cause"), BEYOND.values(), ids=BEYOND)
def test_beyond_a_limit(flat, body, cause):
    with pytest.raises(fc.ExportError, match=rf"M\.mo:2: .*{cause}"):
        flat(f"model M\n{body}\nend M;")


LONG = {
    "if-expression": f"Real y = if time < 0 then 0 {each('elseif time < {next}/4000 then {k} ', 4000)} else 4000;",
    "if-equation": f"Real y; equation if time < 0 then y = 0; {each('elseif time < {next}/4000 then y = {k}; ', 4000)}"
    "else y = 4000; end if;",
    "if-statement": f"Real y; algorithm if time < 0 then y := 0;"
    f"{each('elseif time < {next}/4000 then y := {k}; ', 4000)}"
    "else y := 4000; end if;",
    "parameters": f"{each('parameter Integer p{k} = p{next} + 1; ', 4000)} parameter Integer p4000 = 0;"
    "Real y = sum(ones(p0));",
    "product": f"Real y = 4000{'*time' * 20_000};",
    "one long round": "Real y = sum(if i == 1 then sum(1 for j in 1:4000) else 0 for i in 1:20000);",
}  # fmt: skip


@pytest.mark.parametrize("body", LONG.values(), ids=LONG)
def test_long_chains(flat, body):
    model = flat(f"model M {body} end M;")
    known = {model.time: 1.0, model.live: True, model.initial: False, model.variables[0]: 0, model.variables[-1]: 0}
    known |= {variable: 0 for variable in model.variables if variable.name == "y"}
    assert substitute(model.equations[-1].residual, known) == approx(-4000)


def test_a_fault_deep_in_branches_that_parameters_choose(flat):
    nest = f"{each('if b{k} then (', 40)} x[2] {') else 0' * 40}"
    with pytest.raises(fc.ExportError, match="the index 2 is outside"):
        flat(f"model M {each('parameter Boolean b{k} = true;', 40)} Real x[1] = {{1}}, y = {nest}; end M;")


def test_a_sum_of_5000_terms_runs(modelica):
    plant = modelica(f"model M output Real y = {each('{next}*time + ', 5000)} 0; end M;")
    assert fc.simulate(plant, stop=1, dt=1)["y"][-1] == approx(5000 * 5001 / 2)
