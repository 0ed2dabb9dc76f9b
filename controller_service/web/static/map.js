// Each compressor's map, with the estimated operating point and its trail.

import { atMostEvery, get } from "./api.js";
import { Chart, colour, legendItem, plain, plotlyLine } from "./chart.js";
import { $, element, setAttribute } from "./dom.js";
import { grouped, quantity } from "./format.js";

const TRAIL_SHADES = 5;
const LABEL = { width: 60, height: 16 }; // in pixels

function machineMap(plant, machine, titled) {
  const box = element("div", { class: "chart", role: "img" });
  $("#maps").append(element("div", {}, ...(titled ? [element("h3", {}, machine.title)] : []), box));
  let map = null;
  let state = null;
  let trail = []; // points of [scan time, flow, pressure ratio]
  let ranges = null;

  const curve = ({ flow, ratio }, name, line) => ({
    x: flow,
    y: ratio,
    mode: "lines",
    line,
    hovertemplate: `${plain(name)}<br>%{x:.4r} ${plant.tag[machine.flow].unit}, ratio %{y:.4r}<extra></extra>`,
  });

  // Label the speed lines from the highest speed down. A label that would overlap the previous one is left out.
  function speedLabels() {
    const [xScale, yScale] = [box.clientWidth / (ranges.x[1] - ranges.x[0]), box.clientHeight / (ranges.y[1] - ranges.y[0])];
    const labels = [];
    for (const line of map.speed_lines.toReversed()) {
      const [x, y, last] = [line.flow.at(-1), line.ratio.at(-1), labels.at(-1)];
      if (last && Math.abs(last.x - x) * xScale < LABEL.width && Math.abs(last.y - y) * yScale < LABEL.height) continue;
      labels.push({ text: plain(grouped(line.label.replace(" rpm", ""))), x, y, xanchor: "left", showarrow: false });
    }
    return labels;
  }

  function figure() {
    if (!ranges) return null;
    const { surge_line: surge, speed_lines: speeds } = map;
    const unstable = { x: [...surge.flow, ranges.x[0], ranges.x[0]], y: [...surge.ratio, surge.ratio.at(-1), surge.ratio[0]] };
    return {
      traces: [
        { ...unstable, mode: "none", fill: "toself", fillcolor: `${colour("faint")}30`, hoverinfo: "skip" },
        ...speeds.map((line) => curve(line, line.label, plotlyLine("measurement"))),
        ...map.surge_branches.map((line) => curve(line, line.label, { ...plotlyLine("measurement"), dash: "2px,3px" })),
        curve(surge, "Surge line", plotlyLine("surge")),
      ],
      x: { range: ranges.x, title: { text: plain(map.flow_label), standoff: 4, font: { size: 11 } } },
      y: { range: ranges.y, title: { text: "Pressure ratio", standoff: 4, font: { size: 11 } } },
      margin: { l: 50, r: 4, t: 6, b: 36 },
      layout: { hovermode: "closest", annotations: speedLabels() },
    };
  }

  const chart = new Chart(box, figure, () => {
    if (map.control_line) chart.line(map.control_line.flow, map.control_line.ratio, "setpoint");
    const piece = Math.ceil(trail.length / TRAIL_SHADES);
    for (let shade = 0; shade < TRAIL_SHADES; shade++) {
      const points = trail.slice(shade * piece, (shade + 1) * piece + 1);
      chart.line(points.map((point) => point[1]), points.map((point) => point[2]), "trail", (shade + 1) / TRAIL_SHADES);
    }
    const [flow, ratio] = livePoint();
    const alarm = state.alarms.find((a) => a.active && machine.alarms.includes(a.name));
    if (flow !== null && ratio !== null) chart.dot(flow, ratio, alarm?.priority ?? "ink");
  });

  const livePoint = () => [machine.flow, machine.ratio].map((name) => (state.quality[name] ? null : state.values[name]));

  // Set the axes to cover the map. They grow in steps while surge or standstill takes the trail outside the map.
  // Returns whether the ranges have changed.
  function fitAxes() {
    const lines = [map.surge_line, ...map.speed_lines];
    const axis = (mapValues, column, upperPadding) => {
      const [low, high] = [Math.min(...mapValues), Math.max(...mapValues)];
      const step = (high - low) / 4;
      const trailValues = trail.map((point) => point[column]).filter((value) => value !== null);
      const beyond = (distance) => step * Math.max(0, Math.ceil(distance / step - 0.1));
      return [low - 0.2 * step - beyond(low - Math.min(low, ...trailValues)), high + upperPadding * step + beyond(Math.max(high, ...trailValues) - high)];
    };
    const before = JSON.stringify(ranges);
    ranges = { x: axis([0, ...lines.flatMap((line) => line.flow)], 1, 0.7), y: axis(lines.flatMap((line) => line.ratio), 2, 0.2) };
    return JSON.stringify(ranges) !== before;
  }

  return {
    setMap(newMap) {
      map = newMap;
      if (fitAxes()) chart.redraw();
    },
    update(newState, points) {
      state = newState;
      trail = [...trail, ...points].filter(([time]) => time > state.scan_time - plant.trail_seconds);
      if (!map || document.hidden) return;
      const [flow, ratio] = livePoint();
      const where = `flow ${quantity(plant.tag[machine.flow], flow)}, pressure ratio ${quantity(plant.tag[machine.ratio], ratio)}`;
      setAttribute(box, "aria-label", `${machine.title}: ${where}`);
      if (fitAxes()) chart.redraw();
      else chart.repaint();
    },
  };
}

export function maps(plant) {
  const views = plant.machines.map((machine) => machineMap(plant, machine, plant.machines.length > 1));
  const hasControlLine = plant.machines.some((machine) => machine.control_line);
  $("#map-legend").append(
    legendItem("surge", "Surge line"),
    ...(hasControlLine ? [legendItem("setpoint", "Control line")] : []),
    legendItem("measurement", "rpm"),
    legendItem("trail", `${plant.trail_seconds} s trail`),
  );
  // The margins of the control lines, in steps of 0.5 %. The maps are fetched again when these two differ.
  let currentMargins, drawnMargins;
  const refresh = atMostEvery(1000, async () => {
    const requestedMargins = currentMargins;
    (await get("maps")).maps.forEach((map, i) => views[i].setMap(map));
    drawnMargins = requestedMargins;
  });
  return {
    update(state) {
      views.forEach((view, i) => view.update(state, state.trails[i]));
      currentMargins = plant.machines.map((machine) => Math.round(2 * state.values[machine.control_line])).join();
      if (currentMargins !== drawnMargins) refresh();
    },
  };
}
