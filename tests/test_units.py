import pytest
from scipy import constants

from pyfmi_ctl.units import conversion


@pytest.mark.parametrize(
    ("value", "source", "target", "expected"),
    [
        (100, "degC", "K", 373.15),
        (212, "degF", "degC", 100),
        (1, "kg/s", "t/h", 3.6),
        (1, "lb/min", "kg/s", constants.lb / 60),
        (1, "psi", "mbar", constants.psi / 100),
        (1, "Btu/(lb.degF)", "J/(kg.K)", constants.Btu / constants.lb * 1.8),
        (1, "kWh", "MJ", 3.6),
        (0.2, "kg/kg", "Brix", 20),
        (1, "mol/l", "mol.m-3", 1000),
        (60, "rpm", "1/s", 2 * constants.pi),
        (1, "Pa.s", "mPa.s", 1000),
        (1, "psia", "bara", constants.psi / 1e5),
        (1, "mmHg", "Pa", 13595.1 * constants.g / 1000),
        (760, "torr", "atm", 1),
        (1, "mTorr", "Pa", constants.torr / 1000),
        (1, "mmH2O/m", "Pa/m", constants.g),
        (1, "inH2O", "Pa", 1000 * constants.g * constants.inch),
        (1, "in2", "m2", constants.inch**2),
        (1, "gpm", "m3/hr", 60 * constants.gallon_US),
        (90, "sec", "min", 1.5),
        (1, "cm2", "m2", 1e-4),
    ],
)
def test_conversions(value, source, target, expected):
    factor, offset = conversion(source, target)
    assert factor * value + offset == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize(
    ("source", "target"),
    [("kg", "s"), ("furlong", "m"), ("m/s/s", "m/s2"), ("", "m"), ("(", "m"), ("gal", "l"), ("Nm3", "m3")],
)
def test_no_conversion(source, target):
    assert conversion(source, target) is None
