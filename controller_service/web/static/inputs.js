// The panel of inputs and outputs. Each input shows whether it meets its interlocks.

import { $, element, setAttribute, setText } from "./dom.js";
import { UNKNOWN, lastWords, plainDescription, qualityWords, reading, withUnit, words } from "./format.js";

// The most urgent first.
const ACTIONS = {
  trip: { level: "trip", effect: "trips" },
  block_start: { level: "warning", effect: "blocks a start" },
  warn: { level: "warning", effect: "warns" },
};
const MAX_INPUTS_ABOVE_MAP = 8; // more inputs would push the map and the alarms off the screen

function healthText(interlocks, { healthy, unmet }, problem) {
  const worst = Object.keys(ACTIONS)
    .flatMap((action) => interlocks.filter((interlock) => interlock.action === action))
    .find(({ name }) => unmet.includes(name));
  if (!worst) {
    if (healthy) return { text: "Healthy" };
    return { text: interlocks.length ? "Health unknown" : "No interlock" };
  }
  const { level, effect } = ACTIONS[worst.action];
  const need = problem || ["true", "false"].includes(worst.condition) ? "" : `; needs ${worst.condition}`;
  return { text: `Unhealthy, ${effect}${need}`, level };
}

function input(tag, interlocks) {
  const [value, verdict, mark] = ["value", "verdict", "quality"].map((name) => element("span", { class: name }));
  const name = element("span", {}, ...(tag.label ? [element("b", {}, tag.label), " "] : []), plainDescription(tag));
  const rules = interlocks.map((lock) => `${lock.name}: needs ${lock.condition}, or it ${ACTIONS[lock.action].effect}`);
  const tile = element("li", { "data-tag": tag.name, title: [tag.name, ...rules].join("\n") }, name, value, verdict, mark);
  $("#io ul").append(tile);
  return ({ values, quality, inputs }) => {
    const problem = quality[tag.name];
    const { text, level } = healthText(interlocks, inputs[tag.name], problem);
    setText(value, withUnit(tag, reading(tag, values[tag.name], problem)));
    setText(mark, problem ? words(qualityWords(problem)) : "");
    setText(verdict, text);
    verdict.classList.toggle("priority", Boolean(level));
    setAttribute(tile, "data-level", level ?? (problem && "invalid"));
  };
}

const inShadow = ({ values }) => values["Control.mode"] === "shadow";

function output(tag) {
  const value = element("span", { class: "value" });
  $("#outputs").append(element("span", { "data-tag": tag.name, title: tag.description }, `${lastWords(tag.name)} `, value));
  return (state) => setText(value, inShadow(state) ? UNKNOWN : reading(tag, state.values[tag.name]));
}

function outputsNote(state) {
  if (inShadow(state)) return "Not written in shadow:";
  return state.linked ? "Outputs:" : "No link; last sent:";
}

function summary(health) {
  const unhealthy = health.filter(({ healthy }) => healthy === false).length;
  return unhealthy ? `${unhealthy} of ${health.length} inputs unhealthy` : "";
}

export function inputsAndOutputs(plant) {
  const tiles = [
    ...plant.inputs.map(({ tag, interlocks }) => input(plant.tag[tag], interlocks)),
    ...plant.outputs.map((name) => output(plant.tag[name])),
  ];
  $("#io").hidden = !tiles.length;
  $("#outputs").hidden = !plant.outputs.length;
  if (plant.inputs.length > MAX_INPUTS_ABOVE_MAP) $(".process").append($("#io"));
  return {
    update(state) {
      for (const update of tiles) update(state);
      setText($("#io-note"), summary(Object.values(state.inputs)));
      setText($("#outputs .note"), outputsNote(state));
    },
  };
}
