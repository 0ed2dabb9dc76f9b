// The status line, and the indicators: key values, each with a bar that shows its position in its range.

import { $, element, setAttribute, setText } from "./dom.js";
import { UNKNOWN, clock, hasValue, qualityWords, quantity, reading, words } from "./format.js";

function showStatus(name, text, level = null) {
  setText($(`#status-${name}`), text);
  setAttribute($(`#status-${name}`), "data-level", level);
}

// The instruments' names on the rig: first the transmitter's, then the actuator's.
const labelsOf = (plant, display) => [...new Set([display.tag, display.mark].map((name) => plant.tag[name]?.label).filter(Boolean))];

// A surge margin has no meaning at standstill, or below the map's lowest speed during a start or a stop.
function isStoppedOrTooSlow({ least_speed }, values) {
  const sequence = values["Control.sequence"];
  return sequence === "stopped" || (sequence !== "running" && least_speed && values[least_speed[0]] < least_speed[1]);
}

function noteFor(display, tag, { values, quality }) {
  const problem = quality[tag.name];
  if (problem === "forced") return "Forced in the PLC";
  if (problem) return hasValue(problem) ? words(qualityWords(problem)) : `No value: ${qualityWords(problem)}`;
  if (!display.mark) return display.note;
  return `${display.note} ${quality[display.mark] ? "unknown" : quantity(tag, values[display.mark])}`;
}

// Add one tile to the page, and return the function that updates it from a state.
function indicator(plant, display, withLabels) {
  const tag = { ...plant.tag[display.tag], min: display.min, max: display.max }; // the bar's range sets the decimals
  const [value, note] = [element("span", { class: "value" }), element("p", { class: "note" })];
  const [fill, mark] = [element("i", { class: "fill" }), element("i", { class: "mark" })];
  const labels = labelsOf(plant, display).join(" · ");
  const tile = element(
    "div",
    { class: "indicator", "data-tag": tag.name, title: `${tag.name}: ${tag.description}` },
    element("h3", {}, display.title),
    ...(withLabels ? [element("p", { class: "label", title: labels }, labels)] : []),
    element("p", { class: "reading" }, value, ` ${tag.unit}`),
    element("div", { class: "scale", "aria-hidden": true }, fill, ...(display.mark ? [mark] : [])),
    note,
  );
  $("#indicators").append(tile);
  const barPosition = (v) => `${(100 * Math.min(Math.max((v - display.min) / (display.max - display.min), 0), 1)).toFixed(1)}%`;

  return ({ values, quality, alarms }) => {
    const problem = quality[tag.name];
    const stopped = display.only_running && isStoppedOrTooSlow(display, values);
    const alarm = alarms.find((a) => a.active && display.alarms.includes(a.name));
    setText(value, stopped ? UNKNOWN : reading(tag, values[tag.name], problem));
    fill.style.width = !hasValue(problem) || stopped ? "0" : barPosition(values[tag.name]);
    if (display.mark) mark.style.left = barPosition(values[display.mark]);
    setAttribute(mark, "hidden", quality[display.mark] ? "" : null);
    setText(note, noteFor(display, tag, { values, quality }));
    setAttribute(tile, "data-level", problem ? "invalid" : alarm?.priority);
  };
}

export function indicators(plant) {
  const withLabels = plant.indicators.some((display) => labelsOf(plant, display).length);
  const tiles = plant.indicators.map((display) => indicator(plant, display, withLabels));
  return {
    update(state) {
      const mode = state.values["Control.mode"];
      showStatus("mode", words(mode), mode === "safe" ? "trip" : null);
      showStatus("sequence", words(state.values["Control.sequence"]));
      showStatus("law", state.values["Control.law"], state.values["Alarms.law_fallback"] ? "high" : null);
      showStatus("link", state.linked ? "Connected" : "No link", state.linked ? null : "invalid");
      setAttribute($("#status-link"), "title", state.link);
      showStatus("time", clock(state.time));
      for (const update of tiles) update(state);
    },
  };
}
