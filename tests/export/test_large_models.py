"""Models that are large in the ways for which the exporter has a path of its own."""

import numpy as np

import pyfmi_ctl as fc
from pyfmi_ctl.fmu.plant import fmu_of


def test_equations_of_very_many_variables_have_exact_derivatives(modelica):
    plant = modelica("""model M
      function norm input Real x[:]; output Real y = 0;
      algorithm for i in 1:size(x, 1) loop y := y + x[i]^2; if y > 1e9 then break; end if; end for; y := sqrt(y);
      end norm;
      constant Integer n = 70;
      input Real u(start=0);
      Real x[n](start={sin(i) for i in 1:n}, each fixed=true);
      output Real hottest = max(x), nested = x[1]*norm(cat(1, {norm(x)}, 2*x)), roots;
    algorithm
      roots := 0;
      for i in 1:n loop roots := roots + noEvent(if x[i] > 0 then sqrt(x[i]) else 0); end for;
    equation
      der(x) = {sin(i) + u for i in 1:n} - x;
    end M;""")
    x = np.sin(np.arange(1, 71))
    size = np.linalg.norm(x)
    expected = [x == x.max(), 5**0.5 * (x[0] * x / size + size * np.eye(70)[0]), (x > 0) / 2 / np.sqrt(np.abs(x))]
    np.testing.assert_allclose(fc.linearize(plant).C, expected, rtol=0, atol=1e-12)


def test_dependencies_pass_through_pre_and_are_left_out_where_they_are_too_many(modelica):
    plant = modelica("""model M
      input Real u, unused;
      Real x[401], running[401];
      discrete Real shifted[50](each start=0, each fixed=true);
      output Real last = shifted[50], most = running[400], all = running[401];
    equation
      der(x) = -x;
      running = x + cat(1, {0}, running[1:400]);
      when sample(0, 1) then shifted = cat(1, {u}, pre(shifted[1:49])); end when;
    end M;""")
    outputs = {one.variable.name: one.dependencies for one in fmu_of(plant).description.outputs}
    assert [one.name for one in outputs["last"]] == ["u"]
    assert [one.name for one in outputs["most"]] == [f"x[{i}]" for i in range(1, 401)]
    assert outputs["all"] is None
