"""What keeps flattening quick must give what the long way gives."""

import pytest

from pyfmi_ctl.core.errors import ExportError
from pyfmi_ctl.modelica.terms import Rewriter, Symbol, Term, absent_from, postorder


@pytest.mark.parametrize("count", [12, 48, 96])
def test_the_outputs_of_a_sampled_call_do_not_each_list_its_operands(flat, count):
    model = flat(f"""model M
      function f input Real x[:]; output Real y[size(x, 1)]; protected Integer k = 0;
      algorithm while k < size(x, 1) loop k := k + 1; y[k] := x[k] + k; end while; end f;
      discrete Real s[{count}](each start=0, each fixed=true);
    equation when sample(0, 1) then s = f(pre(s)); end when; end M;""")
    terms = postorder(Term("all", tuple(equation.residual for equation in model.equations)))
    assert sum(len(term.operands) for term in terms if isinstance(term, Term)) < 20 * count


def test_subscripts_in_a_loop(solve):
    found = solve("""model M parameter Integer n = 4; model C Real v[2]; end C; C c[n]; Real a[n, 2], b[Boolean], s[n];
    equation b = {10, 20};
      for i in 1:n loop
        a[i] = {i, 2*i}; c[n - i + 1].v = a[i, :]; s[i] = c[i].v[2] + a[2*i - i, 1] + b[i > 2] + sum(c.v[1]);
      end for; end M;""")
    assert [found[f"s[{i}]"] for i in (1, 2, 3, 4)] == pytest.approx([29, 28, 37, 36])


@pytest.mark.parametrize(("subscript", "index"), [("i + 1", 4), ("3 - i", 0)])
def test_a_late_round_that_leaves_the_array(flat, subscript, index):
    with pytest.raises(ExportError, match=f"the index {index} is outside its array"):
        flat(
            f"model M Real x[3], y[3] = {{1, 2, 3}}; equation for i in 1:3 loop x[i] = y[{subscript}]; end for; end M;"
        )


def test_an_expression_far_deeper_than_the_stack():
    x, y, z = Symbol(), Symbol(), Symbol()
    total = x
    for _ in range(20_000):
        total = Term("add", (total, y))
    assert Rewriter({x: 1, y: 2})(total) == 40_001
    assert absent_from([total], [x, z]) == {z}


def test_the_outputs_of_a_call_as_sizes(solve):
    found = solve("""model M
      function twice input Real u[:]; output Integer y[size(u, 1)]; algorithm y := integer(2*u); end twice;
      parameter Real u[100] = 1:100; parameter Integer n[100] = twice(u);
      Real x[sum(n[1:2])] = 1:6; end M;""")
    assert (found["x[6]"], found["n[100]"]) == pytest.approx((6, 200))
