"""The commands that run the services: demo, plant and control."""

import gc
from typing import Annotated

import typer

from surgeline.cli import options

app = typer.Typer()
Scada = Annotated[str | None, typer.Option("--endpoint", metavar="URL", help="Where SCADA clients connect.")]
Http = Annotated[str | None, typer.Option("--http", metavar="HOST:PORT", help="Where the operator page is served.")]
UntilStdinCloses = Annotated[bool, typer.Option("--until-stdin-closes", hidden=True)]


@app.command()
def demo(
    name: options.ConfigName = "gt2252",
    plant: Annotated[str | None, typer.Option("--plant", metavar="URL", help="Where the emulator listens.")] = None,
    endpoint: Scada = None,
    http: Http = None,
    law: options.Law = None,
    period: options.Period = None,
    duration: options.Duration = None,
    settings: options.Settings = None,
    state_dir: options.StateDir = options.DEFAULT_STATE_DIR / "demo",
    as_json: options.Json = False,
) -> None:
    """Start the emulator and the controller in auto, and play a scenario until you take over."""
    from surgeline.hil.demo import run_demo
    from surgeline_core.config.load import load_config

    length = options.seconds("--duration", duration)
    flags = {
        "--plant": ("servers.plant", plant),
        "--endpoint": ("servers.scada", endpoint),
        "--http": ("servers.http", http),
    }
    summary = run_demo(load_config(name, options.layers(settings, law, period, flags)), state_dir, length, as_json)
    if as_json:
        options.print_json(summary)


@app.command()
def plant(
    name: options.ConfigName = "gt2252",
    endpoint: Annotated[str | None, typer.Option("--endpoint", metavar="URL", help="Where to listen.")] = None,
    modbus: Annotated[
        str | None, options.option("--modbus", "HOST:PORT", "Also serve Modbus TCP. A port alone is on loopback.")
    ] = None,
    initial: Annotated[
        list[str] | None,
        typer.Option("--initial", metavar="TAG=VALUE", help="Start from the steady state with this; may be repeated."),
    ] = None,
    setpoints: Annotated[
        bool, typer.Option("--setpoints", help="Also serve Setpoints.*, for a controller that has none of its own.")
    ] = False,
    period: options.Period = None,
    duration: options.Duration = None,
    settings: options.Settings = None,
    state_dir: options.StateDir = options.DEFAULT_STATE_DIR,
    as_json: options.Json = False,
    until_stdin_closes: UntilStdinCloses = False,
) -> None:
    """Run the plant emulator alone, in real time, behind an OPC UA server."""
    from surgeline_core.realtime.stopping import StopRequest

    # This comes before the slow imports, so that a request to stop during them is handled too.
    stop = StopRequest(with_stdin=until_stdin_closes)

    from plant_emulator.emulator_process import run_plant
    from plant_emulator.start import starting_point
    from surgeline_core.config.load import load_config

    length = options.seconds("--duration", duration)
    if modbus and modbus.lstrip(":").isdigit():
        modbus = f"127.0.0.1:{modbus.lstrip(':')}"
    flags = {"--endpoint": ("servers.plant", endpoint), "--modbus": ("servers.modbus", modbus)}
    config = load_config(name, options.layers(settings, None, period, flags))
    options.warn_of_maps(config)
    start, targets = starting_point(config, initial or [])
    summary = run_plant(config, start, state_dir, stop, length, targets if setpoints else None)
    if as_json:
        options.print_json(summary)


@app.command()
def control(
    name: options.ConfigName = "gt2252",
    plant: options.PlantUrl = None,
    endpoint: Scada = None,
    http: Http = None,
    mode: Annotated[
        str | None, typer.Option("--mode", metavar="MODE", help="shadow (the default), manual or auto.")
    ] = None,
    law: options.Law = None,
    period: options.Period = None,
    duration: options.Duration = None,
    settings: options.Settings = None,
    state_dir: options.StateDir = options.DEFAULT_STATE_DIR,
    retain: Annotated[
        bool, typer.Option("--retain/--no-retain", help="Keep set points and tuning from one run to the next.")
    ] = True,
    as_json: options.Json = False,
    in_demo: Annotated[bool, typer.Option("--in-demo", hidden=True)] = False,
    until_stdin_closes: UntilStdinCloses = False,
) -> None:
    """Run the controller alone. It waits for the plant, and writes nothing until it is in manual or auto."""
    from controller_service.runtime.server_process import ServerProcess
    from surgeline_core.realtime.stopping import StopRequest

    # Both come before the slow imports, so that a stop is handled and the server process starts up during them.
    stop = StopRequest(with_stdin=until_stdin_closes)
    servers = ServerProcess()
    gc.disable()  # until `enter_realtime`, which saves a tenth of the start
    try:
        from controller_service.recording.retained import retained_layers
        from controller_service.runtime.scan_process import run_controller
        from surgeline.cli.cautions import warn_before_running_a_rig
        from surgeline_core.config.load import load_config

        length = options.seconds("--duration", duration)
        flags = {
            "--plant": ("io.endpoint", plant),
            "--endpoint": ("servers.scada", endpoint),
            "--http": ("servers.http", http),
            "--mode": ("control.mode", mode),
        }
        config = load_config(name, options.layers(settings, law, period, flags))
        options.warn_of_maps(config)
        if config.io.names_a_rig and not until_stdin_closes:  # a parent command has warned already
            warn_before_running_a_rig(config)
        if retain and (restored := retained_layers(config, state_dir)):
            config = config.with_layers(*restored)
        cpu_share = run_controller(config, servers, state_dir, stop, length, demo=in_demo, retain=retain)
    finally:
        gc.enable()
        summary = servers.end()
    if as_json:
        options.print_json(summary | {"cpu_share": round(cpu_share, 4)})
