"""One controller, four evaporators.

A PI controller holds the product concentration with the steam flow. After 30 minutes its set point rises by 2 %,
and after 6 hours the feed becomes 5 % more concentrated. The plants range from 2 to 164 states. The grape juice
plants are plausible benchmarks, not validated models of a real plant.
"""

import pyfmi_ctl as fc

PLANTS = ("DoubleEffectReduced", "DoubleEffectPilot", "GrapeJuiceLumped", "GrapeJuiceDistributed")
SAMPLE_TIME = 10.0
SETPOINT_AT, DISTURBANCE_AT, STOP = 1800.0, 6 * 3600.0, 24 * 3600.0


def experiment(report: fc.Report) -> None:
    plants = {name: fc.load(name) for name in PLANTS}
    setpoint = fc.Step(at=SETPOINT_AT, before=1.0, after=1.02)
    controller = fc.PID("productConcentration", "steamFlow", setpoint=setpoint, relative=True)

    def run(name: str, plant: fc.Plant, pid: fc.PID) -> None:
        nominal = plant.inputs["feedConcentration"].start
        feed = fc.Step(at=DISTURBANCE_AT, before=nominal, after=1.05 * nominal)
        result = fc.simulate(plant, pid, stop=STOP, dt=SAMPLE_TIME, inputs={"feedConcentration": feed})
        report.add(name, result, until=DISTURBANCE_AT, notes={"gain": pid.gain, "integral_time": pid.integral_time})

    report.section(
        "The same controller on every plant",
        "One object with one set of settings. At the start of each run it tunes itself on that plant's "
        "linearisation. The gain is in kg/s per mass fraction, and the integral time in seconds.",
    )
    for name, plant in plants.items():
        run(name, plant, controller)

    report.section(
        "Tuned on the simple model, run on the detailed one",
        "The gain and the integral time from GrapeJuiceLumped, untouched, on GrapeJuiceDistributed.",
    )
    lumped_tuning = controller.tuned(plants["GrapeJuiceLumped"], SAMPLE_TIME)
    run("Lumped tuning on distributed", plants["GrapeJuiceDistributed"], lumped_tuning)
