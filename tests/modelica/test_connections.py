"""Flows, streams, and expandable and overconstrained connectors, against balances worked out on paper."""

import pytest
from pytest import approx

import pyfmi_ctl as fc

CIRCUITS = """model M connector Pin Real v; flow Real i; end Pin;
  model Resistor parameter Real r = 1; Pin p, n; equation p.v - n.v = r*p.i; p.i + n.i = 0; end Resistor;
  model Source parameter Real v = 0; Pin p; equation p.v = v; end Source;
"""


def test_flows_through_a_hierarchy(solve):
    found = solve(f"""{CIRCUITS}
      model Pair Pin p, n, spare; Resistor r[2](r={{2, 3}}); equation spare.v = 0;
        for i in 1:2 loop connect(p, r[i].p); connect(r[i].n, n); end for; end Pair;
      Pair pair; Source high(v=6), low; equation connect(high.p, pair.p); connect(pair.n, low.p); end M;""")
    assert [found[name] for name in ("pair.p.i", "high.p.i", "low.p.i", "pair.spare.i")] == approx([5, -5, 5, 0])


def test_cardinality(solve):
    found = solve(f"""{CIRCUITS} model Probe Pin p; Real n = cardinality(p);
      equation if cardinality(p) == 0 then p.v = 7; else p.i = 0; end if; end Probe;
      Probe loose, tied; Source s(v=2); Resistor r; equation connect(tied.p, s.p); connect(r.p, tied.p); end M;""")
    assert [found[name] for name in ("loose.n", "tied.n", "loose.p.v", "tied.p.v")] == approx([0, 2, 7, 2])


FLUIDS = """model M connector Port Real p; flow Real m; stream Real h; end Port;
  model Feed parameter Real m, h; Port port; Real seen = inStream(port.h), actual = actualStream(port.h);
    equation port.m = -m; port.h = h; end Feed;
  model Drain Port port; Real seen = inStream(port.h), actual = actualStream(port.h);
    equation port.p = 1; port.h = 100; end Drain;
"""


def test_streams_mix_by_their_flows(solve):
    found = solve(f"""{FLUIDS} Feed a(m=1, h=10), b(m=3, h=50); Drain d;
      equation connect(a.port, d.port); connect(b.port, d.port); end M;""")
    assert [found[name] for name in ("d.seen", "d.actual", "a.actual", "a.seen")] == approx([40, 40, 10, 50], rel=1e-5)


def test_streams_through_an_outside_connector(solve):
    found = solve(f"""{FLUIDS} model Feeds Port port; Feed a(m=1, h=10), b(m=-3, h=50);
        equation connect(a.port, port); connect(b.port, port); end Feeds;
      Feeds feeds; Drain d; equation connect(feeds.port, d.port); end M;""")
    assert (found["feeds.b.actual"], found["d.seen"]) == approx(((10 + 2 * 100) / 3, 10), rel=1e-5)


BUSES = """model M expandable connector Bus end Bus; connector In = input Real; connector Out = output Real;
  model Sensor parameter Real k; Out y = k*time; end Sensor; model Display In u; end Display;
"""


def test_a_bus_gets_what_is_connected_to_it(solve):
    found = solve(f"""{BUSES}
      model Plant Bus bus; Sensor s[2](k={{2, 3}}), t(k=5);
        equation connect(s.y, bus.levels); connect(t.y, bus.heat); end Plant;
      model Panel Bus bus; Display a, b; equation connect(bus.levels[2], a.u); connect(bus.heat, b.u); end Panel;
      Panel panel; Plant plant; equation connect(panel.bus, plant.bus); end M;""")
    assert [found[name] for name in ("panel.a.u", "panel.b.u", "panel.bus.levels[1]")] == approx([3, 5, 2])


def test_a_declared_signal_that_nothing_uses_is_not_there(solve):
    found = solve(f"""{BUSES} expandable connector Known Real used, unused; end Known;
      Known bus; Sensor s(k=2); Display d; equation connect(s.y, bus.used); connect(bus.used, d.u); end M;""")
    assert found["d.u"] == approx(2)
    assert "bus.unused" not in found


def test_a_signal_that_a_bus_lacks(flat):
    with pytest.raises(fc.ExportError, match=r"M\.mo:4: .*'levle'.*Did you mean level"):
        flat(f"""{BUSES} Bus a, b; Sensor s(k=1); equation connect(s.y, a.level);
          connect(a.levle, b.other); end M;""")


def test_a_loop_of_overconstrained_connectors_is_cut(solve):
    found = solve("""model M
      record Phase Real angle;
        function equalityConstraint input Phase a, b; output Real residue[0]; end equalityConstraint; end Phase;
      connector Plug Phase phase; end Plug;
      model Line Plug a, b; equation Connections.branch(a.phase, b.phase); a.phase.angle = b.phase.angle; end Line;
      model Generator parameter Integer rank; Plug plug; Real leads = if Connections.isRoot(plug.phase) then 1 else 0;
        equation Connections.potentialRoot(plug.phase, rank);
        if Connections.isRoot(plug.phase) then plug.phase.angle = 10*rank; end if; end Generator;
      Generator g[2](rank={3, 2}); Line line[2];
      equation for i in 1:2 loop connect(g[1].plug, line[i].a); connect(line[i].b, g[2].plug); end for; end M;""")
    assert [found[name] for name in ("g[1].leads", "g[2].leads", "g[1].plug.phase.angle")] == approx([0, 1, 20])


def test_an_assertion_on_a_signal_that_a_bus_does_not_have(flat):
    with pytest.raises(fc.ExportError, match=r"bus\.x is not there"):
        flat('model M expandable connector Bus Real x; end Bus; Bus bus; equation assert(bus.x > 1, ""); end M;')
