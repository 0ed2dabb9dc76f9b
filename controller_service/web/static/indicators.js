// The status line, and the key values with a bar that shows where each one stands.

import { $, element, setAttribute, setText } from "./dom.js";
import { UNKNOWN, clock, number, qualityWords, quantity, words } from "./format.js";

function showStatus(name, text, level = null) {
  setText($(`#status-${name}`), text);
  setAttribute($(`#status-${name}`), "data-level", level);
}

function indicator(plant, display) {
  const tag = { ...plant.tag[display.tag], min: display.min, max: display.max }; // the bar's range sets the decimals
  const [value, note] = [element("span", { class: "value" }), element("p", { class: "note" })];
  const [fill, mark] = [element("i", { class: "fill" }), element("i", { class: "mark" })];
  const tile = element(
    "div",
    { class: "indicator", "data-tag": tag.name, title: `${tag.name}: ${tag.description}` },
    element("h3", {}, display.title),
    element("p", { class: "reading" }, value, ` ${tag.unit}`),
    element("div", { class: "scale", "aria-hidden": true }, fill, ...(display.mark ? [mark] : [])),
    note,
  );
  $("#indicators").append(tile);
  const place = (v) => `${(100 * Math.min(Math.max((v - display.min) / (display.max - display.min), 0), 1)).toFixed(1)}%`;

  return ({ values, quality, alarms }) => {
    const problem = quality[tag.name];
    const stopped = display.only_running && values["Control.sequence"] === "stopped";
    const alarm = alarms.find((a) => a.active && display.alarms.includes(a.name));
    setText(value, problem || stopped ? UNKNOWN : number(tag, values[tag.name]));
    fill.style.width = problem || stopped ? "0" : place(values[tag.name]);
    if (display.mark) mark.style.left = place(values[display.mark]);
    const marked = display.mark ? ` ${quantity(tag, values[display.mark])}` : "";
    setText(note, problem ? `No value: ${qualityWords(problem)}` : display.note + marked);
    setAttribute(tile, "data-level", problem ? "invalid" : alarm?.priority);
  };
}

export function indicators(plant) {
  const tiles = plant.indicators.map((display) => indicator(plant, display));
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
