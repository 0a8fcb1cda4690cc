"""Which version of a library a model gets, conversion scripts, and the cache when a library changes."""

import pytest
from pytest import approx

import pyfmi_ctl as fc

OLD = """package Lib package Units type Len = Real; end Units;
  model Pump parameter Real gain = 1, percent = 100, first = 0; Real q = gain*percent/100; end Pump;
  annotation(version="1.0"); end Lib;"""
NEW = """package Lib package Types type Length = Real; end Types;
  package Machines model Pump parameter Real k = 7, share = 1; Real flowRate = k*share; end Pump; end Machines;
  annotation(version="2.0", conversion(noneFromVersion="1.9",
    from(version="1.0", script="modelica://Lib/Resources/from1.mos"))); end Lib;"""
SCRIPT = """// Version 2 renames the pump.
convertClass("Lib.Pump", "Lib.Machines.Pump");
convertClass("Lib.Units", "Lib.Types");
convertClass("Lib.Units.Len", "Lib.Types.Length");
convertElement("Lib.Pump", {"q", "gain"}, {"flowRate", "k"});
convertModifiers("Lib.Pump", {"percent"}, {"share=%percent%/100"});
convertModifiers("Lib.Pump", {"first"}, {"flowRate.start=%first%"});
convertModifiers("Lib.Pump", fill("", 0), {"k=1"});
convertMessage("Lib.Valve", "Use a pump instead.");
"""


def write(file, text):
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_text(text)
    return file


@pytest.fixture
def old(tmp_path):
    return write(tmp_path / "libraries" / "Lib 1.0" / "package.mo", OLD).parent


@pytest.fixture
def new(tmp_path):
    write(tmp_path / "libraries" / "Lib 2.0" / "Resources" / "from1.mos", SCRIPT)
    return write(tmp_path / "libraries" / "Lib 2.0" / "package.mo", NEW).parent


def using(version, body):
    return f'model M {body}\nannotation(uses(Lib(version="{version}"))); end M;'


WRITTEN_FOR_THE_OLD = [
    ("Lib.Pump p(gain=4, percent=20 + 30); Lib.Units.Len y = p.q;", 2),
    ("Lib.Pump p; Real y = p.q;", 1),
    ("import Lib.Pump; import U = Lib.Units; Pump p[2](gain={2, 3}); U.Len y = sum(p.q);", 5),
    ("import Lib.*; extends Pump(percent=50); Units.Len y = gain + q;", 1.5),
    ("model Mine extends Lib.Pump(gain=2); end Mine; Mine p(percent=300); Real y = p.q;", 6),
    ("model Two Lib.Pump p[2](each percent=50); end Two; Two t(p.gain={2, 4}); Real y = t.p[2].q;", 2),
]


@pytest.mark.parametrize(("body", "expected"), WRITTEN_FOR_THE_OLD)
def test_the_version_that_a_model_uses_is_taken(solve, old, new, body, expected):
    assert solve(using("1.0", body), [new, old])["y"] == approx(expected)


@pytest.mark.parametrize(("body", "expected"), WRITTEN_FOR_THE_OLD)
def test_a_conversion_keeps_the_values(solve, flat, new, body, expected):
    assert solve(using("1.0", body), [new], warns=True)["y"] == approx(expected)
    (note,) = flat(using("1.0", body), [new]).warnings
    assert "written for Lib 1.0, and Lib 2.0 is given" in note
    assert "from1.mos" in note


def test_a_converted_modifier_joins_those_that_are_there(flat, new):
    rate = flat(using("1.0", "Lib.Pump p(first=3, q(max=9));"), [new]).variables[-1]
    assert (rate.name, rate.start, rate.max) == ("p.flowRate", 3, 9)


def test_a_library_in_one_file_has_its_script_beside_it(solve, tmp_path):
    write(tmp_path / "Resources" / "from1.mos", SCRIPT)
    library = write(tmp_path / "Lib.mo", NEW)
    assert solve(using("1.0", "Lib.Pump p(gain=4); Real y = p.q;"), [library], warns=True)["y"] == approx(4)


def test_what_a_script_cannot_convert(flat, new):
    with pytest.raises(fc.ExportError, match=r"M\.mo:1: .*Use a pump instead"):
        flat(using("1.0", "Lib.Valve v;"), [new])


def test_without_a_wish_the_newest_is_taken(solve, old, new):
    assert solve("model M Lib.Machines.Pump p; end M;", [new.parent])["p.flowRate"] == approx(7)


def test_a_version_that_needs_no_conversion(solve, new):
    assert solve(using("1.9", "Lib.Machines.Pump p;"), [new])["p.flowRate"] == approx(7)


def test_a_version_that_no_script_leads_from_is_warned_of(flat, old):
    (warning,) = flat(using("2.0", "Lib.Pump p;"), [old]).warnings
    assert "M.mo:2: this is written for Lib 2.0, but Lib 1.0 is given" in warning
    assert not flat(using("2.0", "Real y = 1;"), [old]).warnings


def test_the_cache_follows_the_script_and_the_versions_on_offer(source_file, new):
    file = source_file(using("1.0", "Lib.Pump p; output Real y = p.q;"))

    def value():
        return fc.simulate(fc.load(file, libraries=[new.parent]), stop=0)["y"][0]

    for script, expected in [(SCRIPT, 1), (SCRIPT, 1), (SCRIPT.replace("k=1", "k=5"), 5)]:
        write(new / "Resources" / "from1.mos", script)
        with pytest.warns(fc.ModelWarning, match="converted in memory"):
            assert value() == expected
    write(new.with_name("Lib 1.0") / "package.mo", OLD.replace("gain = 1", "gain = 3"))
    assert value() == 3


def test_the_cache_sees_a_new_file_that_hides_a_name(tmp_path):
    write(tmp_path / "P" / "package.mo", "package P package K constant Real c = 1; end K; end P;")
    write(tmp_path / "P" / "Q" / "package.mo", "within P; package Q end Q;")
    file = write(tmp_path / "P" / "Q" / "M.mo", "within P.Q; model M output Real y = K.c; end M;")
    assert fc.simulate(fc.load(file), stop=0)["y"][0] == 1
    hiding = write(file.with_name("K.mo"), "within P.Q; package K constant Real c = 2; end K;")
    assert fc.simulate(fc.load(file), stop=0)["y"][0] == 2
    hiding.unlink()
    assert fc.simulate(fc.load(file), stop=0)["y"][0] == 1
