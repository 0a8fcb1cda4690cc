"""Higher-index models against closed forms."""

import math

import fmpy
import numpy as np
import pytest
from fmpy.validation import validate_fmu
from pytest import approx
from scipy.special import ellipj

import pyfmi_ctl as fc
from pyfmi_ctl.analysis import dynamics
from pyfmi_ctl.modelica.terms import ARITHMETIC

CAPACITIES = """model M
  connector Port Real T; flow Real Q; end Port;
  model Capacity parameter Real C; Port port; Real T(start=300) = port.T; equation C*der(T) = port.Q; end Capacity;
  model Cooler Port port; input Real T; equation port.Q = 10*(port.T - T); end Cooler;
  input Real outside(start=280); Cooler cooler(T=outside);
  Capacity a(C=20, T(fixed=true)), b(C=30, {}); output Real T = a.T, Q = b.port.Q;
equation
  connect(a.port, b.port); connect(a.port, cooler.port);
end M;"""


@pytest.mark.parametrize("second", ["T(start=0)", "T(fixed=true)", "T(stateSelect=StateSelect.always)"])
def test_two_capacities_at_one_temperature(modelica, second):
    plant = modelica(CAPACITIES.format(second))
    assert list(plant.states) == ["b.T" if "always" in second else "a.T"] or "fixed" in second
    result = fc.simulate(plant, stop=10, dt=1, tolerance=1e-10)
    assert result["T"] == approx(280 + 20 * np.exp(-result.time / 5))
    assert result["Q"] == approx(-120 * np.exp(-result.time / 5))
    assert fc.linearize(plant).poles() == approx([-0.2])


def test_start_values_that_contradict_each_other(modelica):
    with pytest.raises(fc.SimulationError, match=r"contradicts the others by -?10"):
        fc.simulate(modelica(CAPACITIES.format("T(start=310, fixed=true)")))


def test_inertias_coupled_by_a_gear(modelica):
    plant = modelica("""model M
      connector Flange Real phi; flow Real tau; end Flange;
      model Inertia parameter Real J; Flange a, b; Real w = der(a.phi); equation a.phi = b.phi;
        J*der(w) = a.tau + b.tau; end Inertia;
      model Gear parameter Real ratio = 3; Flange a, b; equation a.phi = ratio*b.phi; 0 = ratio*a.tau + b.tau; end Gear;
      model Drive Flange f; equation f.tau = -6; end Drive;
      Drive drive; Inertia motor(J=1), load(J=18); Gear gear; output Real phi = load.a.phi;
    equation
      connect(drive.f, motor.a); connect(motor.b, gear.a); connect(gear.b, load.a);
    end M;""")
    assert len(plant.states) == 2
    assert fc.simulate(plant, stop=3, dt=3)["phi"][-1] == approx(3)


def test_a_pendulum_in_cartesian_coordinates(modelica):
    plant = modelica("""model M
      output Real x(start=0.6, fixed=true), y(start=-0.8); Real vx(start=0, fixed=true), vy, F;
    equation
      der(x) = vx; der(y) = vy; der(vx) = -F*x; der(vy) = -F*y - 1; x^2 + y^2 = 1;
    end M;""")
    assert list(plant.states) == ["x", "vx"]
    result = fc.simulate(plant, stop=20, dt=0.5, tolerance=1e-10)
    k = math.sin(math.asin(0.6) / 2)
    _, cn, dn, _ = ellipj(result.time, k**2)
    assert result["x"] == approx(np.sin(2 * np.arcsin(k * cn / dn)), abs=1e-7)
    assert np.hypot(result["x"], result["y"]) == approx(1, abs=1e-12)


PENDULUM = """model M
  input Real wind(start=0);
  output Real x(start=0, fixed=true, {}), y(start=-1); Real vx(start=3, fixed=true), vy, F;
equation
  der(x) = vx; der(y) = vy; der(vx) = -F*x + wind; der(vy) = -F*y - 1; x^2 + y^2 = 1;
end M;"""


@pytest.fixture(scope="module")
def pendulum(source_file):
    return source_file(PENDULUM.format("nominal=1"))


@pytest.mark.parametrize("interface", ["cs", "me"])
@pytest.mark.parametrize("speed", [3, -2.2])
def test_a_pendulum_that_goes_over_the_top(pendulum, interface, speed):
    plant = fc.load(pendulum, parameters={"vx": speed})
    result = fc.simulate(plant, stop=10, dt=0.5, tolerance=1e-10, interface=interface, record=["vx"])
    angle = 2 * ellipj(speed * result.time / 2, 4 / speed**2)[3]
    assert result["vx"][0] == speed
    assert result["x"] == approx(np.sin(angle), abs=1e-5)
    assert result["y"] == approx(-np.cos(angle), abs=1e-5)
    assert np.hypot(result["x"], result["y"]) == approx(1, abs=1e-12)


@pytest.mark.parametrize("fmi", [2, 3])
def test_another_importer_follows_the_change_of_states(pendulum, tmp_path, fmi):
    file = str(fc.build(pendulum, output=tmp_path, fmi=fmi))
    assert validate_fmu(file) == []
    result = fmpy.simulate_fmu(file, stop_time=5, fmi_type="ModelExchange", relative_tolerance=1e-9)
    assert result["y"] == approx(-np.cos(2 * ellipj(1.5 * result["time"], 4 / 9)[3]), abs=1e-4)


def test_a_restored_pendulum_makes_the_same_choices(pendulum, tmp_path):
    folder = fmpy.extract(fc.build(pendulum, output=tmp_path), tmp_path / "unpacked")
    description = fmpy.read_model_description(folder)
    fmu = fmpy.instantiate_fmu(folder, description, "CoSimulation")
    everything = [variable.valueReference for variable in description.modelVariables]

    def run(start):
        fmu.doStep(start, 2.0)
        return fmu.getReal(everything)

    fmu.setupExperiment()
    fmu.enterInitializationMode()
    fmu.exitInitializationMode()
    run(0.0)
    saved = fmu.getFMUstate()
    first = run(2.0), run(4.0)
    fmu.setFMUstate(saved)
    assert (run(2.0), run(4.0)) == first
    fmu.freeFMUstate(saved)
    fmu.freeInstance()


def test_a_pendulum_that_starts_where_its_first_states_are_bad(pendulum):
    plant = fc.load(pendulum, parameters={"x": 0.999, "vx": 0})
    result = fc.simulate(plant, stop=8, dt=1, tolerance=1e-10)
    k = math.sin(math.asin(0.999) / 2)
    _, cn, dn, _ = ellipj(result.time, k**2)
    assert result["x"] == approx(np.sin(2 * np.arcsin(k * cn / dn)), abs=1e-6)


@pytest.mark.parametrize("wind", [0, 5])
def test_analyses_know_the_first_choice_of_states_by_name(pendulum, wind):
    plant, gravity = fc.load(pendulum), math.hypot(1, wind)
    point = fc.steady_state(plant, inputs={"wind": wind}, guess={"x": 0.99 * wind / gravity, "vx": 0})
    assert point.states == approx({"x": wind / gravity, "vx": 0})
    linear = fc.linearize(plant, at=point)
    assert linear.state_labels == ["x", "vx"]
    assert linear.A.ravel() == approx([0, 1, -gravity, 0], abs=1e-6)
    assert list(dynamics(plant).states) == ["x", "vx"]


@pytest.mark.parametrize("interface", ["cs", "me"])
@pytest.mark.parametrize("tolerance", [1e-4, 1e-9])
def test_a_state_that_must_stay_ends_the_run_where_it_turns_singular(modelica, interface, tolerance):
    plant = modelica(PENDULUM.format("stateSelect=StateSelect.always"))
    with pytest.raises(fc.SimulationError, match=r"t = 0\.5\d* the constraints turn singular .* no longer give y"):
        fc.simulate(plant, stop=3, dt=1, tolerance=tolerance, interface=interface)


def test_two_of_three_coordinates_are_chosen_on_a_sphere(modelica):
    plant = modelica("""model M
      output Real r[3](start={0, 0, 1}, fixed={true, true, false});
      Real v[3](start={0.6, 0.8, 0}, fixed={true, true, false}), F;
    equation der(r) = v; der(v) = -F*r; r*r = 1; end M;""")
    result = fc.simulate(plant, stop=10, dt=1, tolerance=1e-10)
    assert result["r[2]"] == approx(0.8 * np.sin(result.time), abs=1e-7)
    assert result["r[3]"] == approx(np.cos(result.time), abs=1e-7)


def test_a_constraint_on_velocities_alone(modelica):
    plant = modelica("""model Skate
      output Real x(start=0, fixed=true), y(start=0, fixed=true); Real vx(start=1, fixed=true), vy, F;
      Real heading(start=0, fixed=true);
    equation
      der(x) = vx; der(y) = vy; der(heading) = 1; der(vx) = -F*sin(heading); der(vy) = F*cos(heading);
      vx*sin(heading) = vy*cos(heading);
    end Skate;""")
    result = fc.simulate(plant, stop=7, dt=1, tolerance=1e-10)
    assert result["y"] == approx(1 - np.cos(result.time), abs=1e-7)


def test_a_choice_that_is_always_regular_has_no_stand_ins(modelica):
    plant = modelica("""model M
      Real m(start=2, fixed=true), U(start=20, fixed=true), u; output Real T(start=1); Real rise = der(T);
    equation der(m) = 1; der(U) = 0; U = m*u; u = T^3 + T; end M;""")
    assert list(plant.states) == ["m", "U"]
    assert not [name for name in plant.variables if "_stateFor" in name]
    assert fc.simulate(plant, stop=8, dt=8)["T"] == approx([2, 1])


def test_a_capacity_that_is_always_zero_makes_no_state(modelica):
    plant = modelica("""model M
      constant Real C0 = 0; output Real v; Real junction = C0*exp(v), C = C0/(1 + v^2) + junction;
    equation C*der(v) = 2*time - v; end M;""")
    assert not plant.states
    assert fc.simulate(plant, stop=2, dt=1)["v"] == approx([0, 2, 4])


def test_a_prescribed_motion_leaves_no_state(modelica):
    plant = modelica("""model M function path input Real t; output Real x; algorithm x := sin(t)*t; end path;
      Real x = path(time), v = der(x); output Real force = 2*der(v); end M;""")
    result = fc.simulate(plant, stop=3, dt=1)
    assert not plant.states
    assert result["force"] == approx(2 * (2 * np.cos(result.time) - result.time * np.sin(result.time)))


def test_the_derivative_of_every_function(modelica):
    unary = ["sqrt", "exp", "log", "log10", "sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "abs"]
    forms = {f"{name}(x)": ARITHMETIC[name] for name in unary} | {
        "atan2(x, 1 - x^2)": lambda x: math.atan2(x, 1 - x**2),
        "x^x/(1 + x)": lambda x: x**x / (1 + x),
        "-min(x, x^2) + 3*max(x, x^3)": lambda x: -min(x, x**2) + 3 * max(x, x**3),
        "if x > 0.1 then x^2 else x": lambda x: x**2,
    }
    listed = ", ".join(forms)
    plant = modelica(
        f"model M Real x = 0.3 + time, y[{len(forms)}] = {{{listed}}}; output Real slope[{len(forms)}] = der(y); end M;"
    )
    expected = [(function(0.3 + 1e-6) - function(0.3 - 1e-6)) / 2e-6 for function in forms.values()]
    assert list(fc.simulate(plant, stop=0).to_pandas().iloc[0]) == approx(expected, rel=1e-8)


def test_a_steady_state_asked_of_a_variable_that_is_no_state(modelica):
    plant = modelica("""model M Real U(start=1); output Real T(start=1);
      initial equation der(T) = 0; equation U = T^3 + T; der(U) = 4 - T; end M;""")
    assert fc.simulate(plant)["T"] == approx(4)


def test_a_second_derivative(modelica):
    plant = modelica("model M output Real x(start=1, fixed=true); equation der(der(x)) = -x; end M;")
    assert fc.simulate(plant, stop=2, tolerance=1e-10)["x"][-1] == approx(math.cos(2))


def test_an_input_that_comes_with_its_derivative(modelica):
    plant = modelica("""model M
      function value input Real u[2], dummy; output Real y; algorithm y := u[1];
        annotation (derivative(noDerivative=u) = rate, InlineAfterIndexReduction=true); end value;
      function rate input Real u[2], dummy, slope; output Real y; algorithm y := u[2]; end rate;
      input Real T(start=300), rise(start=2); Real wall = value({T, rise}, time); output Real Q = 5*der(wall);
    end M;""")
    assert fc.simulate(plant)["Q"][-1] == 10


def test_a_constraint_on_an_input_is_refused(modelica):
    with pytest.raises(fc.ExportError, match=r"M\.mo:2: this needs the derivative of the input u"):
        modelica("model M input Real u; Real x, q; equation der(x) = q;\n x = 2*u; end M;")


@pytest.mark.parametrize("hanging", ["x", "y"])
def test_states_are_chosen_where_the_constraints_hold(modelica, hanging):
    """The angle starts at 0 in spite of its guess, and there the hanging coordinate tells nothing about it."""
    across = "y" if hanging == "x" else "x"
    plant = modelica(f"""model M
      Real half(start=0, fixed=true, stateSelect=StateSelect.never), angle(start=1.3, stateSelect=StateSelect.never);
      Real rate(start=1, fixed=true, stateSelect=StateSelect.never), vx, vy, F; output Real x, y;
    equation
      angle = 2*half; rate = 2*der(half); {across} = sin(angle); {hanging} = -cos(angle);
      der(x) = vx; der(y) = vy; der(v{across}) = -F*{across}; der(v{hanging}) = -F*{hanging} - 1;
    end M;""")
    assert set(plant.states) == {across, f"v{across}"}
    result = fc.simulate(plant, stop=5, dt=0.5, tolerance=1e-10)
    assert result[across] == approx(np.sin(2 * np.arcsin(ellipj(result.time, 0.25)[0] / 2)), abs=1e-6)


@pytest.mark.parametrize(("choice", "after"), [("default", 1), ("always", 0)])
def test_state_select_holds_for_a_velocity_that_is_not_differentiated(modelica, choice, after):
    """Two masses glide together until one is stopped. The other goes on, unless a state is their relative speed."""
    plant = modelica(f"""model M
      Real a(start=0, fixed=true), b(start=1, fixed=true), va(start=1, fixed=true), gap;
      Real parting(stateSelect=StateSelect.{choice}); output Real vb(start=1, fixed=true);
    equation
      der(a) = va; der(b) = vb; der(va) = 0; der(vb) = 0; gap = b - a; parting = der(gap);
      when time > 0.5 then reinit(va, 0); end when;
    end M;""")
    assert ("parting" in plant.states) == (choice == "always")
    assert fc.simulate(plant, stop=1, dt=1)["vb"][-1] == approx(after)


def test_a_sleigh_keeps_the_velocity_that_is_asked_for(modelica):
    """A blade that cannot slip sideways, turning at a steady rate."""
    plant = modelica("""model M
      output Real x(start=0, fixed=true), y(start=0, fixed=true); Real s(start=0, fixed=true), vx, vy, F;
      Real speed(start=2, fixed=true, stateSelect=StateSelect.always);
    equation
      speed = der(s); der(x) = vx; der(y) = vy; vx*cos(time) + vy*sin(time) = speed; vx*sin(time) = vy*cos(time);
      der(vx) = -F*sin(time); der(vy) = F*cos(time);
    end M;""")
    assert "speed" in plant.states
    result = fc.simulate(plant, stop=7, dt=1, tolerance=1e-9)
    assert result["x"] == approx(2 * np.sin(result.time), abs=1e-7)


def test_hundreds_of_rigidly_joined_masses_swing_as_one_although_each_has_its_start_values(modelica):
    plant = modelica("""model M
      constant Integer n = 324;
      Real s[n](start=1:n, each fixed=true), v[n](each start=0, each fixed=true), f[n + 1];
    equation
      der(s) = v; der(v) = f[1:n] - f[2:n + 1]; s[2:n] = s[1:n - 1] .+ 1;
      f[1] = -s[1]; f[n + 1] = 0;
    end M;""")
    result = fc.simulate(plant, stop=36, dt=6, record=["s[324]"])
    assert len(plant.states) == 2
    assert result["s[324]"] - 323 == approx(np.cos(result.time / 18), abs=1e-4)
