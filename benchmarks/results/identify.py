"""The figures of docs/how-to/identify.md."""

from collections.abc import Iterator
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.running import json_from
from surgeline_core.config.document import shipped

VOLUME, THROTTLE = 0.01, 4.5537e-4  # those of gt2252, in SI


def figures() -> Iterator[str]:
    """Yield a line for each of twelve runs."""
    text = shipped("scenarios")["gt2252/identification"].read_text(encoding="utf-8")
    with TemporaryDirectory() as folder:
        scenario, log = Path(folder, "run.toml"), Path(folder, "run.csv")
        for seed, (_, volume, throttle) in enumerate(product(range(3), (0.7, 1.3), (0.7, 1.3)), 1):
            scenario.write_text(text.replace("seed = 1", f"seed = {seed}"), encoding="utf-8")
            true = {"plenum_volume": volume * VOLUME, "throttle_constant": throttle * THROTTLE}
            units = ("m^3", "kg/s/Pa^0.5")
            settings = [
                f"--set=plant.parameters.{k}={v} {unit}" for (k, v), unit in zip(true.items(), units, strict=True)
            ]
            json_from("surgeline", "simulate", scenario, "--out", log, *settings, "--json")
            found = json_from("surgeline", "identify", log, "--json")["parameters"]
            errors = ", ".join(f"{name} {100 * (found[name]['value'] / true[name] - 1):+.2f} %" for name in true)
            interval = found["plenum_volume"]["uncertainty"] / found["plenum_volume"]["value"]
            yield f"seed {seed}: {errors}; the volume's 95 % interval is {100 * interval:.1f} %"
