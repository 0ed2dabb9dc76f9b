"""The figures of docs/reference/plants/co2_injection.md."""

from collections.abc import Iterator

import numpy as np

from benchmarks.results.runs import comparison, run

TUNINGS: dict[str, tuple[str, dict[str, object]]] = {
    "cascade_pi": ("cascade_pi", {}),
    "set 1": ("linear_mpc", {}),
    "set 2": ("linear_mpc", {"laws.linear_mpc.flow_weight": 0.72}),
    "set 3": ("linear_mpc", {"laws.linear_mpc.valve_weight": 0.1}),
}


def figures() -> Iterator[str]:
    """Yield a line for each figure, or for each row of a table."""
    for scenario in ("pulse", "setpoint_change", "inlet_closure", "outlet_closure"):
        for name, (law, settings) in TUNINGS.items():
            result = run(f"co2_injection/{scenario}", law, settings)
            speed, temperature = (result.trace.shown(f"Truth.{s}").max() for s in ("speed", "discharge_temperature"))
            yield f"{scenario}, {name}: {comparison(result)}, up to {speed:.0f} rpm and {temperature:.0f} K"
            if scenario == "pulse":
                shown = result.trace.between(300, 800).shown
                swing, valve = np.ptp(shown("Truth.discharge_pressure")), shown("Truth.recycle_opening")
                yield f"  from 300 to 800 s: {swing:.2f} bar, valve {valve.min():.1f} to {valve.max():.1f} %"
    for name in ("set 1", "set 2"):
        law, settings = TUNINGS[name]
        limited = settings | {"laws.linear_mpc.limits.discharge_pressure.max": "131 bar"}
        yield f"outlet_closure below 131 bar, {name}: {comparison(run('co2_injection/outlet_closure', law, limited))}"
    plain = {"protection.lead_time": "0 s", "protection.drive_per_opening": 0, "protection.opening_per_drive": 0}
    for scenario in ("pulse", "outlet_closure"):
        result = run(f"co2_injection/{scenario}", "cascade_pi", plain)
        yield f"{scenario} without look-ahead and feed-forward: {comparison(result)}"
