"""The figures of docs/explanation/nmpc.md."""

from collections.abc import Iterator, Mapping

import numpy as np

from benchmarks.results.co2_injection import TUNINGS
from benchmarks.results.runs import comparison, run
from benchmarks.results.series_train import PRINTED

# Each name's law, and its settings.
LAWS: dict[str, tuple[str, Mapping[str, object]]] = {
    "pi, searched": ("pi", {
        "laws.pi.gain": "350 krpm/bar", "laws.pi.integral_time": "0.02 s",
        "protection.integral_time": "0.02 s", "protection.drive_per_opening": 0.13,
    }),
    "gain_scheduling, searched": ("gain_scheduling", {
        "laws.gain_scheduling.slow_pole": "450 1/s", "laws.gain_scheduling.fast_pole": "840 1/s",
        "protection.gain": 1.6, "protection.integral_time": "0.13 s",
    }),
    "cascade_pi, searched": ("cascade_pi", {
        "laws.cascade_pi.pressure_integral_time": "1.25 s", "laws.cascade_pi.speed_gain": "1.28 N*m/rpm",
        "protection.gain": 1.12, "protection.integral_time": "1.2 s", "protection.close_rate": "18 %/s",
    }),
    "linear_mpc, set 3": TUNINGS["set 3"],
    "l1_mpc, printed": ("l1_mpc", PRINTED),
    "l1_mpc, no band": ("l1_mpc", PRINTED | {"laws.l1_mpc.band": "0 Pa", "laws.l1_mpc.trajectory_time": "0.01 s"}),
    "nmpc, cheaper recycle": ("nmpc", {"laws.nmpc.recycle_scale": "10 %"}),
    "nmpc, higher limit": ("nmpc", {"laws.nmpc.limits.speed.max": "15110 rpm"}),
}  # fmt: skip
COMPARED = {
    "gt2252/load_swings": ("gain_scheduling", "pi", "gain_scheduling, searched", "pi, searched", "nmpc"),
    "co2_injection/outlet_closure": ("linear_mpc, set 3", "cascade_pi", "cascade_pi, searched", "nmpc"),
    "co2_injection/pulse": ("linear_mpc, set 3", "cascade_pi, searched", "nmpc"),
    "co2_injection/inlet_closure": ("cascade_pi", "nmpc", "nmpc, higher limit"),
    "series_train/valve_closures": ("l1_mpc, printed", "l1_mpc", "nmpc", "nmpc, cheaper recycle", "l1_mpc, no band"),
    "series_train/deep_closure": ("l1_mpc, printed", "l1_mpc", "nmpc"),
}


def figures() -> Iterator[str]:
    """Yield a line for each figure, or for each row of a table."""
    for scenario, names in COMPARED.items():
        for name in names:
            result = run(scenario, *LAWS.get(name, (name, {})), duration=200.0 if scenario.endswith("pulse") else None)
            yield f"{scenario}, {name}: {comparison(result)}"
            if scenario.endswith("inlet_closure"):
                yield f"  up to {result.trace.shown('Truth.speed').max():.0f} rpm"
    trace = run("gt2252/load_swings", "nmpc").trace
    error = trace.shown("Estimates.discharge_pressure") - trace.shown("Truth.discharge_pressure")
    yield f"ISE of the pressure estimate on gt2252: {np.trapezoid(error**2, trace.time):.2g}"
    for name in ("pi, searched", "nmpc"):
        result = run("gt2252/faults/link_delay", *LAWS.get(name, (name, {})))
        yield f"link_delay, {name}: {result.outcome}, with the alarms {', '.join(result.alarms)}"
