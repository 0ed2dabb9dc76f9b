// The scan's timing: its percentiles, and a histogram. Both axes are logarithmic, so that one bad scan is visible.

import { atMostEvery, get } from "./api.js";
import { Chart, colour } from "./chart.js";
import { $, element, setText } from "./dom.js";
import { duration, exact } from "./format.js";

const PERIOD_MS = 2000;
const FIGURES = { p50: "Median", p99: "p99", p999: "p99.9", max: "Worst", scans: "Scans", missed: "Missed" };
const FLOOR = Math.log10(0.5); // the bottom of the count axis; below 1, so that a count of 1 has a bar
const BIN_DECADES = 0.05; // the width of a bar

export function timing() {
  const figures = Object.fromEntries(Object.keys(FIGURES).map((name) => [name, element("dd")]));
  for (const [name, label] of Object.entries(FIGURES)) {
    $("#timing-figures").append(element("div", {}, element("dt", {}, label), figures[name]));
  }
  let report = null;
  let bars = []; // [log10 of the upper edge in µs, count]
  let decades = null; // the axes' limits as powers of ten: [shortest duration, longest duration, highest count]

  function figure() {
    if (!decades) return null;
    const [first, last, top] = decades;
    const ticks = (from, to) => Array.from({ length: to - from + 1 }, (_, i) => from + i);
    const period = Math.log10(report.period_us);
    const line = { color: colour("muted"), width: 1, dash: "dot" };
    return {
      traces: [],
      x: { range: [first, last], tickvals: ticks(first, last), ticktext: ticks(first, last).map((n) => duration(10 ** n)) },
      y: { type: "log", range: [FLOOR, top], dtick: Math.ceil(top / 3), exponentformat: "SI" },
      margin: { l: 36, r: 20, t: 6, b: 20 },
      layout: {
        shapes: [{ type: "line", x0: period, x1: period, yref: "paper", y0: 0, y1: 1, line }],
        annotations: [{ text: `period, ${duration(report.period_us)}`, x: period, yref: "paper", y: 1.04, xanchor: "right", showarrow: false }],
      },
    };
  }

  const chart = new Chart($("#histogram"), figure, ({ context, pixelX, pixelY }) => {
    for (const [edge, count] of bars) {
      const [left, top] = [pixelX(edge - BIN_DECADES), pixelY(Math.log10(count))];
      context.fillStyle = colour(edge - BIN_DECADES >= Math.log10(report.period_us) ? "high" : "solid");
      context.fillRect(left, top, Math.max(pixelX(edge) - left - 1, 1), pixelY(FLOOR) - top);
    }
  });

  function show() {
    if (!report) return;
    const span = $("#timing-span").value;
    const durations = report[`${span}_us`];
    for (const [name, node] of Object.entries(figures)) setText(node, name in durations ? duration(durations[name]) : exact(report[name]));
    bars = report.histograms_us[span].filter(([, count]) => count).map(([edge, count]) => [Math.log10(edge), count]);
    const edges = [Math.log10(report.period_us), ...bars.map(([edge]) => edge)];
    const most = Math.max(10, ...bars.map(([, count]) => count));
    const before = String(decades);
    decades = [Math.floor(Math.min(...edges) - 0.1), Math.ceil(Math.max(...edges) + 0.3), Math.ceil(Math.log10(most))];
    if (String(decades) === before) chart.repaint();
    else chart.redraw();
  }

  $("#timing-span").addEventListener("change", show);
  const refresh = atMostEvery(PERIOD_MS, async () => {
    report = await get("timing");
    show();
  });
  return { update: () => void refresh() };
}
