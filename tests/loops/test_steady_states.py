"""Steady states with the loops closed, against closed forms and long simulations."""

import pytest
from pytest import approx

import pyfmi_ctl as fc
from pyfmi_ctl import blocks

ON_P = {"plant": "p"}


def assert_as_simulated(system, stop=600, dt=0.5, **inputs):
    """The inputs change after the first sample, as `steady_state` takes them."""
    point = fc.steady_state(system, inputs, dt=dt)
    steps = {name: fc.Step(at=dt, before=0, after=value) for name, value in inputs.items()}
    result = fc.simulate(system, stop=stop, dt=dt, inputs=steps, tolerance=1e-9)
    values = {name: value for name, value in {**point.inputs, **point.outputs}.items() if name in result}
    assert len(values) > 3
    assert values == approx({name: result[name][-1] for name in values}, rel=1e-5, abs=1e-6)
    return point


def test_integral_action_meets_the_set_point(process, wired):
    system = wired(p=process(), pid=(fc.PID("y", "u", setpoint=3, gain=1, integral_time=10), ON_P))
    point = assert_as_simulated(system, **{"p.d": 0.25})
    assert point.inputs == approx({"p.u": 1.25, "p.d": 0.25, "pid.y.setpoint": 3})
    assert point.states == approx({"p.x": 3})
    assert fc.steady_state(system, {"pid.y.setpoint": 5}).outputs["pid.u"] == approx(2.5)


def test_proportional_action_leaves_its_offset(process, wired):
    system = wired(p=process(), pid=(fc.PID("y", "u", setpoint=3, gain=2, bias=0.5), ON_P))
    assert assert_as_simulated(system).outputs["p.y"] == approx(2 * (0.5 + 2 * 3) / (1 + 2 * 2))


@pytest.mark.parametrize(("leak", "gain"), [(0, 2), (-1, 2), (-1, 0.1), (1, -1), (1, 500)])
def test_unstable_and_integrating_plants_and_unstable_loops(process, wired, leak, gain):
    system = wired(p=process(leak=leak), pid=(fc.PID("late", "u", setpoint=3, gain=gain, integral_time=20), ON_P))
    point = fc.steady_state(system, {"p.d": 1}, dt=0.5)
    assert (point.outputs["p.y"], point.inputs["p.u"]) == approx((3, 3 * leak / 2 - 1))


@pytest.mark.parametrize("options", [{"limits": (-1, 1)}, {"mode": "manual", "manual_output": 1}])
def test_saturated_and_manual(process, wired, options):
    system = wired(p=process(), pid=(fc.PID("y", "u", setpoint=3, gain=1, integral_time=10, **options), ON_P))
    assert assert_as_simulated(system).outputs["p.y"] == approx(2)


@pytest.mark.parametrize(("limit", "level"), [(100, 6), (1, 4)])
def test_a_cascade_over_two_fmus_with_sensors_and_several_rates(process, wired, limit, level):
    system = wired(
        *("valve.y > p.u", "p.y > pipe.u", "pipe.y > noise.u", "noise.y > hold.u", "hold.y > outer.level"),
        "outer.flow > inner.y.setpoint",
        valve=process(tau=1),
        p=process(),
        pipe=fc.DeadTime(1.3),
        noise=fc.SensorNoise(std=0, seed=1),
        hold=fc.SampleAndHold(2),
        inner=(fc.PID("y", "u", setpoint="remote", gain=0.3, integral_time=1, limits=(-1, limit)), {"plant": "valve"}),
        outer=(fc.PID("level", "flow", setpoint=6, gain=0.4, integral_time=10), {"sample_time": 1}),
    )
    assert assert_as_simulated(system, dt=0.25).outputs["p.y"] == approx(level)


@pytest.mark.parametrize(("most", "selected"), [(20, 1.5), (2, 0.5)])
def test_an_override(process, wired, most, selected):
    system = wired(
        *("p.y > main.y", "q.y > guard.y", "main.u > low.u1", "guard.u > low.u2", "low.y > p.u", "low.y > q.u"),
        p=process(),
        q=process(gain=4, tau=4),
        guard=fc.PID("y", "u", setpoint=most, gain=0.2, integral_time=4),
        main=fc.PID("y", "u", setpoint=3, gain=1, integral_time=10),
        low=blocks.Select("low"),
    )
    assert assert_as_simulated(system).outputs["low.y"] == approx(selected)


def test_nested_systems_sources_and_units(wired):
    inner = wired(e=fc.load("GrapeJuiceLumped"))
    inner.add_input("feed", unit="degC")
    inner.add_output("brix", unit="%")
    inner.connect("feed", "e.feedTemperature")
    inner.connect("e.productConcentration", "brix")
    pid = fc.PID("brix", "steam", setpoint=70, gain=0.008, integral_time=1000)
    system = wired(
        "warm.y > unit.feed", "unit.brix > pid.brix", "pid.steam > unit.e.steamFlow", unit=inner, warm=95, pid=pid
    )
    point = fc.steady_state(system)
    wanted = {"productConcentration": 0.7}
    alone = fc.steady_state(
        fc.load("GrapeJuiceLumped"), {"feedTemperature": 368.15}, outputs=wanted, free=["steamFlow"]
    )
    assert point.inputs["unit.e.steamFlow"] == approx(alone.inputs["steamFlow"], rel=1e-8)
    assert (point.inputs["warm.y"], point.outputs["unit.brix"]) == approx((95, 70))


def test_a_wanted_output_frees_a_set_point(process, wired):
    system = wired(p=process(), pid=(fc.PID("y", "u", gain=1, integral_time=10), ON_P))
    point = fc.steady_state(system, {"p.gain": 4}, outputs={"pid.u": 2}, free=["pid.y.setpoint"])
    assert point.inputs["pid.y.setpoint"] == approx(8)


def test_a_total_is_conserved_between_fmus(process, wired):
    tanks = {"a": process(leak=0, y0=3, tau=10), "b": process(leak=0, y0=0, tau=20)}
    system = wired("a.y > flow.u1", "b.y > flow.u2", "flow.y > b.u", **tanks, flow=blocks.Sum(weights=[1, -1]))
    system.connect("flow.y", "a.u", factor=-1)
    assert fc.steady_state(system).states == approx({"a.x": 1, "b.x": 1}, rel=1e-6)


def test_what_drifts_is_named(process, wired):
    system = wired(p=process(leak=0), pid=(fc.PID("y", "u", gain=1, integral_time=10, limits=(-1, 1)), ON_P))
    with pytest.raises(fc.AnalysisError, match=r"No steady state of System.*p\.x still changes by 0\.2"):
        fc.steady_state(system, {"p.d": 2})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"inputs": {"p.e": 1}}, r"no input 'p\.e'"),
        ({"inputs": {"p.u": 1}}, r"p\.u is connected to pid\.u"),
        ({"guess": {"x": 1}}, "no state 'x'"),
        ({"outputs": {"p.y": 1}}, "free input of its own"),
        ({"inputs": {"p.d": "much"}}, r"p\.d"),
        ({"dt": -1}, "dt"),
    ],
)
def test_bad_arguments(process, wired, arguments, message):
    with pytest.raises(fc.UsageError, match=message):
        fc.steady_state(wired(p=process(), pid=(fc.PID("y", "u", gain=1), ON_P)), **arguments)


def test_switches_totalisers_and_open_ports_of_a_nested_system(modelica, wired):
    tank = modelica("""model Tank
      input Real inflow(start=1, min=0);
      input Boolean drains(start=true);
      input Integer valves(start=1);
      output Real level(start=1, fixed=true, min=0), used(start=0, fixed=true);
      output Boolean high = level > 0.5;
    equation
      10*der(level) = inflow - (if drains then valves*sqrt(level) else 0);
      der(used) = inflow;
    end Tank;""")
    inner = wired(tank=tank)
    inner.add_input("valves")
    inner.connect("valves", "tank.valves")
    pid = fc.PID("level", "inflow", setpoint=4)
    system = wired("first.high > second.tank.drains", first=tank, second=inner, pid=(pid, {"plant": "first"}))
    assert fc.simulate(system, stop=400, dt=1)["first.level"][-1] == approx(4, rel=1e-4)
    with pytest.raises(fc.AnalysisError, match=r"\.used still changes"):
        fc.steady_state(system)
    fixed = fc.PID("level", "inflow", setpoint=4, gain=pid.gain, integral_time=pid.integral_time)
    assert fc.margins(system, dt=1).phase_margin == approx(fc.margins(tank, fixed, dt=1).phase_margin)
    assert fc.linearize(system, inputs=["pid.level.setpoint"], outputs=["pid.inflow"], dt=1).dcgain() == approx(0.25)


def test_a_total_that_rises_slowly_beside_a_fast_exchange_is_no_steady_state(modelica):
    system = fc.System("Heated")
    text = """model Halves
      Real a(start=1, fixed=true), b(start=2, fixed=true);
    equation
      der(a) = 1e3*(b^2 - a^2) + 1e-3;
      der(b) = 1e3*(a^2 - b^2);
    end Halves;"""
    system.add("plant", modelica(text))
    with pytest.raises(fc.AnalysisError, match="still changes"):
        fc.steady_state(system)
