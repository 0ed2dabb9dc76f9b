// Trends of set points, measurements, estimates and commands. Live trends are drawn on a canvas.
// While the operator holds them, Plotly draws them instead, so that they can be zoomed and show values on hover.

import { atMostEvery, get } from "./api.js";
import { Chart, stableRange, legendItem, plain, plotlyLine } from "./chart.js";
import { $, element, setAttribute, setText } from "./dom.js";
import { clock } from "./format.js";

const SPANS = { "15 s": 15, "1 min": 60, "3 min": 180, "10 min": 600 };
const PERIOD_MS = 450;

export function trends(plant) {
  const names = [...new Set(plant.trends.flatMap((pane) => pane.pens.map((pen) => pen.tag)))];
  let span = 60; // s
  let held = false;
  // Each interval has two points, its minimum and its maximum, so that no spike is lost.
  let times, series, epoch;

  function clearPoints() {
    times = [];
    series = Object.fromEntries(names.map((name) => [name, []]));
  }

  function appendPoints(answer) {
    const longestStep = Math.max(1, 3 * answer.interval, 3 * plant.period);
    answer.times.forEach((time, i) => {
      const [start, gap] = [time - answer.interval, time - times.at(-1) > longestStep];
      times.push(...(gap ? [start] : []), start, time);
      for (const name of names) {
        const [points, low, high] = [series[name], answer.min[name][i], answer.max[name][i]];
        const falling = points.at(-1) > (low + high) / 2;
        points.push(...(gap ? [null] : []), ...(falling ? [high, low] : [low, high]));
      }
    });
    const firstKept = times.findIndex((time) => time >= times.at(-1) - span - answer.interval);
    for (const points of [times, ...Object.values(series)]) points.splice(0, firstKept);
    epoch = answer.epoch;
  }

  const ages = () => times.map((time) => time - times.at(-1));

  function pane(display, isBottomPane) {
    let range = [display.min, display.max];
    const box = element("div", { class: "chart", role: "img", "aria-label": `Trend of ${display.title}` });
    const legend = element("ul", { class: "legend" }, ...display.pens.map((pen) => legendItem(pen.style, pen.label)));
    const title = element("h3", {}, display.unit ? `${display.title} [${display.unit}]` : display.title);
    $("#panes").append(element("div", { class: "pane" }, element("div", { class: "head" }, title, legend), box));
    const pens = display.pens.toReversed(); // the first pen lies on top

    const trace = (pen) => ({ x: ages(), y: [...series[pen.tag]], name: plain(pen.label), mode: "lines", line: plotlyLine(pen.style) });
    const chart = new Chart(
      box,
      () => ({
        traces: held ? pens.map(trace) : [],
        x: { range: [-span, 0], showticklabels: isBottomPane, ticksuffix: " s", hoverformat: ".2f" },
        y: { range, nticks: 5, exponentformat: "SI", hoverformat: ".5~r" },
        margin: { l: 44, r: 10, t: 5, b: isBottomPane ? 21 : 5 },
        layout: { hovermode: held && "x" },
        zoom: held,
      }),
      () => {
        const x = ages();
        if (!held) for (const pen of pens) chart.line(x, series[pen.tag], pen.style);
      },
    );

    function refresh() {
      let [low, high] = [Infinity, -Infinity];
      for (const pen of pens) {
        for (const value of series[pen.tag]) if (value !== null) [low, high] = [Math.min(low, value), Math.max(high, value)];
      }
      const before = range;
      const bounded = (value) => Math.min(Math.max(value, display.min), display.max);
      if (low <= high) range = stableRange(range, bounded(low), bounded(high), display.least_span);
      if (range === before) chart.repaint();
      else chart.redraw();
    }
    return { chart, refresh };
  }

  clearPoints();
  const panes = plant.trends.map((display, i) => pane(display, i === plant.trends.length - 1));

  // When one pane's time axis is zoomed, give the other panes the same range.
  function shareZoom(change) {
    const range = change["xaxis.range"] ?? [change["xaxis.range[0]"], change["xaxis.range[1]"]];
    if (range[0] === undefined) return;
    for (const { chart } of panes) {
      if (String(chart.plot.layout.xaxis.range) !== String(range)) chart.library.relayout(chart.plot, { "xaxis.range": [...range] });
    }
  }

  function hold(on) {
    held = on;
    setAttribute($("#trend-hold"), "aria-pressed", held);
    setText($("#trends-title"), held ? `Trends, held at ${clock(epoch + times.at(-1))}` : "Trends");
    $("#trends").classList.toggle("held", held);
    for (const { chart } of panes) {
      chart.redraw();
      chart.plot.removeAllListeners?.("plotly_relayout");
      if (held) chart.plot.on?.("plotly_relayout", shareZoom);
    }
  }
  $("#trend-hold").addEventListener("click", () => times.length && hold(!held));

  const refresh = atMostEvery(PERIOD_MS, async () => {
    const timesAtRequest = times; // clearPoints replaces this array, and the answer is then out of date
    const answer = await get(`trends?seconds=${span}${times.length ? `&after=${times.at(-1)}` : ""}`);
    if (held || timesAtRequest !== times || !answer.times.length) return;
    appendPoints(answer);
    for (const { refresh } of panes) refresh();
  });

  for (const [label, seconds] of Object.entries(SPANS)) {
    const button = element("button", { "aria-pressed": seconds === span }, label);
    button.addEventListener("click", () => {
      span = seconds;
      for (const other of $("#trend-span").children) setAttribute(other, "aria-pressed", other === button);
      clearPoints();
      hold(false);
      refresh({ now: true });
    });
    $("#trend-span").append(button);
  }

  return { update: () => void (held || refresh()) };
}
