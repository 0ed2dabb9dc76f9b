// A chart in two layers. Plotly draws what seldom changes, and anything that is to be zoomed. What moves goes on a
// canvas above it, because a Plotly redraw costs tens of milliseconds and the page may share a computer with the scan.

import { element } from "./dom.js";

const PENS = {
  measurement: { colour: "faint", width: 1 },
  estimate: { colour: "ink", width: 1.5 },
  setpoint: { colour: "ink", width: 1.2, dash: [6, 4] },
  reference: { colour: "muted", width: 1.2, dash: [1.5, 3] },
  second: { colour: "faint", width: 2.5 },
  surge: { colour: "ink", width: 2.2 },
  trail: { colour: "muted", width: 1.5 },
};

// Plotly is large. It loads in the background, so that the values and controls do not wait for it.
const plotly = new Promise((resolve) => {
  document.head.append(element("script", { src: "plotly.min.js", onload: () => resolve(window.Plotly) }));
});

const scheme = matchMedia("(prefers-color-scheme: dark)");
const colours = new Map();
scheme.addEventListener("change", () => colours.clear());

export function colour(name) {
  if (!colours.has(name)) colours.set(name, getComputedStyle(document.body).getPropertyValue(`--${name}`).trim());
  return colours.get(name);
}

// Escape text for a Plotly label, because Plotly interprets markup in labels.
export const plain = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;");

export function plotlyLine(pen) {
  const { colour: name, width, dash } = PENS[pen];
  return { color: colour(name), width, dash: dash?.map((length) => `${length}px`).join(",") };
}

export function legendItem(pen, label) {
  const { colour: name, width, dash = [] } = PENS[pen];
  const [sample, line] = ["svg", "path"].map((tag) => document.createElementNS("http://www.w3.org/2000/svg", tag));
  Object.assign(sample.style, { width: "16px", height: "6px" });
  Object.assign(line.style, { stroke: `var(--${name})`, strokeWidth: width + 0.5, strokeDasharray: dash.join() });
  line.setAttribute("d", "M0 3H16");
  sample.append(line);
  return element("li", {}, sample, label);
}

export class Chart {
  // `figure()` gives {traces, x, y, margin, layout, zoom}, where x and y are Plotly axes with a range.
  // `paint(chart)` draws the moving layer.
  constructor(box, figure, paint = () => {}) {
    Object.assign(this, { box, figure, paint, plot: element("div"), canvas: element("canvas") });
    this.context = this.canvas.getContext("2d");
    box.append(this.plot, this.canvas);
    plotly.then((library) => {
      this.library = library;
      new ResizeObserver(() => this.redraw()).observe(box);
      scheme.addEventListener("change", () => this.redraw());
    });
  }

  // Draw both layers. This is slow, so call it only when the axes or Plotly's traces change.
  redraw() {
    const { clientWidth: width, clientHeight: height } = this.box;
    const figure = this.library && width > 80 && height > 30 && this.figure();
    if (!figure) return;
    const { traces, x, y, margin, layout, zoom = false } = figure;
    const axis = { gridcolor: colour("grid"), linecolor: colour("rule"), showline: true, zeroline: false, fixedrange: !zoom };
    this.library.react(
      this.plot,
      traces,
      {
        width,
        height,
        margin: { ...margin, autoexpand: false },
        xaxis: { ...axis, ...structuredClone(x) },
        yaxis: { ...axis, ...structuredClone(y) },
        font: { family: getComputedStyle(this.box).fontFamily, size: 11, color: colour("muted") },
        hoverlabel: { bgcolor: colour("field"), font: { color: colour("ink") } },
        paper_bgcolor: "rgba(0,0,0,0)",
        plot_bgcolor: colour("field"),
        showlegend: false,
        ...layout,
      },
      { displayModeBar: false, showTips: false, doubleClick: "reset" },
    );
    const ratio = devicePixelRatio;
    Object.assign(this.canvas, { width: Math.round(width * ratio), height: Math.round(height * ratio) });
    const area = { left: margin.l, top: margin.t, width: width - margin.l - margin.r, height: height - margin.t - margin.b };
    this.context.scale(ratio, ratio);
    this.context.rect(area.left, area.top, area.width, area.height);
    this.context.clip();
    this.context.lineJoin = "round";
    const [[left, right], [low, high]] = [x.range, y.range];
    this.pixelX = (value) => area.left + (area.width * (value - left)) / (right - left);
    this.pixelY = (value) => area.top + (area.height * (high - value)) / (high - low);
    this.repaint();
  }

  // Draw only the canvas layer.
  repaint() {
    if (!this.pixelX) return;
    this.context.clearRect(0, 0, this.canvas.width / devicePixelRatio, this.canvas.height / devicePixelRatio);
    this.paint(this);
  }

  // Draw a line on the canvas, in the units of the axes. A null leaves a gap.
  line(xs, ys, pen, opacity = 1) {
    const { context } = this;
    const { colour: name, width, dash = [] } = PENS[pen];
    let penDown = false;
    context.beginPath();
    xs.forEach((x, i) => {
      const known = x !== null && ys[i] !== null;
      if (known) context[penDown ? "lineTo" : "moveTo"](this.pixelX(x), this.pixelY(ys[i]));
      penDown = known;
    });
    Object.assign(context, { strokeStyle: colour(name), lineWidth: width, globalAlpha: opacity });
    context.setLineDash(dash);
    context.stroke();
    context.globalAlpha = 1;
  }

  dot(x, y, fill) {
    const { context } = this;
    context.beginPath();
    context.arc(this.pixelX(x), this.pixelY(y), 6.5, 0, 2 * Math.PI);
    Object.assign(context, { fillStyle: colour(fill), strokeStyle: colour(fill === "ink" ? "field" : "ink"), lineWidth: 2 });
    context.setLineDash([]);
    context.fill();
    context.stroke();
  }
}

// Return an axis range that covers low to high. The present range is kept while it fits, so that the axis seldom moves.
export function stableRange(present, low, high, leastSpan) {
  const span = Math.max(high - low, leastSpan);
  if (present && present[0] <= low && high <= present[1] && present[1] - present[0] < 3 * span) return present;
  const middle = (low + high) / 2;
  return [middle - 0.7 * span, middle + 0.7 * span];
}
