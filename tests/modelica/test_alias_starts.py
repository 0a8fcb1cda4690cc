"""Which start value counts, and discrete variables that keep theirs."""

from pytest import approx

import pyfmi_ctl as fc


def test_a_start_value_of_an_alias_goes_before_that_of_a_type(modelica):
    plant = modelica("""
        model M
          type Temperature = Real(start=288.15);
          model Sensor Temperature T(start=293.15); end Sensor;
          Sensor sensor;
          output Temperature T;
        equation
          der(T) = 1;
          sensor.T = T;
        end M;""")
    assert fc.simulate(plant, stop=1, dt=1)["T"] == approx([293.15, 294.15])


def test_a_discrete_real_keeps_its_value_in_the_branch_without_a_when(modelica):
    plant = modelica("""
        model M
          parameter Boolean timed = false annotation(Evaluate=true);
          output Real since(start=4, fixed=true);
        equation
          if timed then
            when time > 0.5 then since = time; end when;
          else
            since = pre(since);
          end if;
        end M;""")
    assert fc.simulate(plant, stop=1, dt=1)["since"] == approx([4, 4])
