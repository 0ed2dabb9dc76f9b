"""fit-map, from a file to a config that runs."""

import numpy as np
import pytest

from surgeline.commissioning.maps.gas import DataSheetGas, InletState
from surgeline.commissioning.maps.map_file import read_map
from surgeline.commissioning.maps.map_fit import evaluate
from surgeline.commissioning.maps.map_points import Conditions, measured_map
from surgeline_core.config.load import load_config
from surgeline_core.config.map_warnings import map_warnings
from surgeline_core.errors import BadInputError
from surgeline_core.files.table import Hints
from surgeline_core.units import RPM

PRINTED = [0.737, -1.43, 0.00426, -88.2, 0.145, -1.34e-5]
POUND_A_MINUTE = 0.45359237 / 60
AIR, ROOM = DataSheetGas(0.02896, 1.4), InletState(1e5, 300.0)
BLOCKS = ["--unit=speed=rpm", "--unit=head=kJ/kg", "--head=polytropic"]
# For each file: its flags, its points and its lines.
SAMPLES = {
    "gt2252_speed_lines.csv": ([], 86, 7),
    "turbotools_SampleCMAP.txt": ([], 51, 7),
    "ecalc_compressor_chart.csv": (
        ["--head=polytropic", "--molar-mass=19 g/mol", "--kappa=1.3", "--inlet=20 bar, 300 K"], 10, 2,
    ),
    "ccp_normal-head.csv": (
        [*BLOCKS, "--unit=flow=kg/h", "--gas=methane=92, ethane=8", "--inlet=3876 kPa, 11 degC",
         "--efficiency={maps}/ccp_normal-eff.csv"], 61, 3,
    ),
    "ccp_p78-main-N2-head.csv": (
        [*BLOCKS, "--unit=flow=m3/min", "--gas=nitrogen", "--inlet=1700.3 kPa, 40 degC", "--efficiency=80%"], 70, 5,
    ),
}  # fmt: skip


def write(path, header, rows):
    path.write_text("\n".join([header, *(",".join(f"{value:.12g}" for value in row) for row in rows)]))
    return path


@pytest.fixture
def printed_map(tmp_path):
    def ratio(w, n):
        return np.dot(PRINTED, [1, w, n, w * w, w * n, n * n])

    flows = {n: (0.145 * n - 1.43) / 176.4 * np.linspace(1, 1.6, 7) for n in (90, 120, 150, 190)}
    rows = [(1000 * n, w, ratio(w, n)) for n in flows for w in flows[n]]
    return write(tmp_path / "map.csv", "speed [rpm],flow [kg/s],pressure ratio", rows)


def test_the_printed_polynomial_is_found_again(command, printed_map, tmp_path):
    out, report = tmp_path / "fitted.toml", tmp_path / "fit.html"
    fits = command("fit-map", printed_map, "--kind=polynomial", "--out", out, "--report", report)["fits"]
    np.testing.assert_allclose(load_config(str(out)).model.parameters.map.coefficients, PRINTED, rtol=1e-6)
    assert fits["cubic"]["rms"] < 1e-5
    assert fits["speed_lines"]["rms"] < 0.003
    assert report.read_text("utf-8").count('<div class="figure"') == 6  # each fit, and its residuals


def test_plant_only_leaves_the_controller_its_map(command, printed_map, tmp_path):
    command("fit-map", printed_map, "--plant-only", "--out", tmp_path / "fitted.toml")
    config = load_config(str(tmp_path / "fitted.toml"))
    assert (config.model.parameters.map.kind, config.true_model.parameters.map.kind) == ("polynomial", "speed_lines")


def test_the_order_of_points_does_not_matter(command, printed_map):
    clean, (header, *rows) = command("fit-map", printed_map), printed_map.read_text().splitlines()
    printed_map.write_text("\n".join([header, *np.random.default_rng(1).permutation(rows)]))
    assert command("fit-map", printed_map) == clean


def test_the_map_is_never_overwritten(command, printed_map):
    before = printed_map.read_text()
    with pytest.raises(BadInputError, match="already reads"):
        command("fit-map", printed_map, "--out", printed_map)
    (edited := printed_map.with_name("edited.toml")).write_text("mine")
    with pytest.raises(BadInputError, match="never overwritten"):
        command("fit-map", printed_map, "--out", edited)
    assert edited.read_text() == "mine"
    assert printed_map.read_text() == before


@pytest.mark.parametrize(("kind", "efficiency"), [("isentropic", 1.0), ("polytropic", 0.75)])
def test_head_and_volume_flow_against_the_integral_of_v_dp(tmp_path, kind, efficiency):
    density, ratios, heads = 1e5 / (287.1 * 300), [2.0, 1.8, 1.5], []
    for ratio in ratios:
        pressure = np.linspace(1e5, ratio * 1e5, 2001)
        temperature = 300 * (pressure / 1e5) ** (0.4 / 1.4 / efficiency)
        heads.append(np.trapezoid(287.1 * temperature / pressure, pressure) / 9.80665)
    rows = [(9000, flow, head, 75) for flow, head in zip((3600, 5400, 7200), heads, strict=True)]
    file = read_map(write(tmp_path / "map.csv", f"N [rpm],Q [m3/h],{kind} head [m],eff [%]", rows), Hints())
    (line,) = measured_map(file, Conditions(inlet=ROOM, gas=AIR)).lines
    np.testing.assert_allclose([line.flow / density, line.ratio], [[1, 1.5, 2], ratios], rtol=1e-4)
    with pytest.raises(BadInputError, match=r"--inlet.*--gas"):
        measured_map(file, Conditions())


def test_corrected_conditions_become_actual(tmp_path):
    rows = [(10000, 1, 2), (10000, 2, 1.8), (10000, 3, 1.5)]
    file = read_map(write(tmp_path / "map.csv", "speed [rpm],corrected flow [kg/s],PR", rows), Hints())
    (line,) = measured_map(file, Conditions(ROOM, InletState(2.2e5, 1.21 * 300))).lines
    np.testing.assert_allclose([line.speed / RPM, *line.flow, *line.ratio], [11000, 2, 4, 6, 2, 1.8, 1.5])
    with pytest.raises(BadInputError, match="--reference"):
        measured_map(file, Conditions(inlet=ROOM))


def test_no_sample_is_left_untested(maps):
    assert {path.name for path in maps.iterdir()} == {*SAMPLES, "ccp_normal-eff.csv", "SOURCES.md"}


def fit_sample(command, maps, name, out):
    return command("fit-map", maps / name, *(flag.format(maps=maps) for flag in SAMPLES[name][0]), "--out", out)


@pytest.mark.parametrize("name", SAMPLES)
def test_each_sample_loads(command, maps, tmp_path, name):
    result = fit_sample(command, maps, name, tmp_path / "fitted.toml")
    assert (result["points"], result["speed_lines"]) == SAMPLES[name][1:]
    assert result["fits"]["speed_lines"]["rms"] < min(0.025, result["fits"]["quadratic"]["rms"])
    config = load_config(str(tmp_path / "fitted.toml"))
    assert len(config.model.parameters.map.lines) == result["speed_lines"]
    assert [note for note in result["notes"] if "warning" in note] == map_warnings(config) == []


def test_the_config_of_a_far_larger_machine_rides_out_a_closure(command, maps, tmp_path):
    out, scenario = tmp_path / "fitted.toml", tmp_path / "closure.toml"
    fit_sample(command, maps, "ecalc_compressor_chart.csv", out)
    pressure = load_config(str(out)).setpoints["discharge_pressure"].initial
    scenario.write_text(f"""
        duration = "1.6 s"
        event = [{{ at = "0.1 s", tag = "Disturbances.throttle_opening", to = "50 %", over = "0.8 s" }}]
        expect = [
            {{ tag = "Truth.surge_margin", min = "0 %" }},
            {{ tag = "Truth.discharge_pressure", after = "1.5 s", near = "{pressure} Pa", within = "0.4 bar" }},
        ]""")
    command("simulate", scenario, "--config", out)


def test_a_line_that_is_left_out_is_predicted_and_the_preset_is_this_fit(command, maps, tmp_path):
    source, out = maps / "gt2252_speed_lines.csv", tmp_path / "fitted.toml"
    data, errors = np.loadtxt(source, delimiter=",", skiprows=1), []
    for speed in np.unique(data[:, 0])[1:-1]:
        others = write(tmp_path / "map.csv", "n [rpm],w [lb/min],pr", data[data[:, 0] != speed])
        command("fit-map", others, "--out", out)
        _, flow, ratio = data[data[:, 0] == speed].T
        errors += [
            *evaluate(load_config(str(out)).model.map_pressure_ratio, flow * POUND_A_MINUTE, speed * RPM) - ratio
        ]
        out.unlink()
    fits = command("fit-map", source, "--out", out)["fits"]
    assert fits["speed_lines"]["left_out_rms"] == pytest.approx(np.sqrt(np.mean(np.square(errors))), rel=1e-4)
    assert fits["speed_lines"]["left_out_rms"] < 0.035
    assert fits["quadratic"]["left_out_rms"] == pytest.approx(0.094, abs=5e-4)
    fitted, preset = (load_config(name).model.parameters.map.lines for name in (str(out), "gt2252_garrett"))
    np.testing.assert_allclose([x.terms() for x in fitted], [x.terms() for x in preset], rtol=2e-3, atol=1e-4)


def test_the_surge_limit_is_the_peak_or_the_surge_line_whichever_has_more_flow():
    garrett = load_config("gt2252_garrett").model.parameters.map
    flows = np.linspace(0, 0.25, 2501)
    for speed in np.linspace(garrett.min_speed, garrett.max_speed, 13):
        ratios, limit = evaluate(garrett.pressure_ratio, flows, speed), float(garrett.surge_flow(speed))
        measured = np.interp(speed, *zip(*((line.speed, line.surge_flow) for line in garrett.lines), strict=True))
        assert limit >= max(measured, flows[ratios.argmax()] - 1e-4)
        assert (np.diff(ratios[flows > limit]) < 0).all()
    lines = tuple(line.model_copy(update={"surge_flow": 1.1 * line.peak_flow}) for line in garrett.lines)
    late = type(garrett).model_construct(kind="speed_lines", lines=lines)
    assert float(late.surge_flow(lines[3].speed)) == pytest.approx(lines[3].surge_flow)


def test_the_printed_controller_holds_pressure_on_garretts_map(command):
    command("simulate", "gt2252_garrett/printed_controller")
