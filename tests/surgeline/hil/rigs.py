"""An emulator that stands for a rig: it outlives the run, and only mapped tags are seen."""

_LEAST = ("Sensors.discharge_pressure", "Commands.speed", "Commands.recycle_opening", "Commands.heartbeat")


def rig_config(folder, bench, *more_tags):
    lines = [f'extends = "gt2252"\n[io]\nendpoint = "{bench.plant_endpoint}"\n[io.tags]']
    lines += [f'"{tag}" = {{ node = "nsu=urn:surgeline:plant;s={tag}" }}' for tag in (*_LEAST, *more_tags)]
    (folder / "rig.toml").write_text("\n".join(lines))
    return folder / "rig.toml"
