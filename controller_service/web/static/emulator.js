// Under `demo`: the emulator's disturbances, inputs and faults.

import { may } from "./account.js";
import { ApiError, atMostEvery, get } from "./api.js";
import { command, readEntry } from "./command.js";
import { $, element, setAttribute, setText, syncRows } from "./dom.js";
import { exact, lastWords, number, quantity, range, withUnit, words } from "./format.js";

const PERIOD_MS = 700;
const SLIDER_HOLD_MS = 1500; // how long a slider stays where it was put before it follows the plant again

const faultName = (tag) => words(tag.name.split(".").slice(1).join(": "));

// `contact` and `transmitter` each return the control for an input, and a function that shows the input's value.
function contact(tag, title, write) {
  const values = [true, false];
  const buttons = values.map((value) =>
    element("button", { "aria-label": `${title} ${value}`, onclick: () => write(`${title} ${value}`, tag, value) }, String(value)),
  );
  const show = (value) => buttons.forEach((button, place) => setAttribute(button, "aria-pressed", value === values[place]));
  return [element("div", { class: "segments small" }, ...buttons), show];
}

function transmitter(tag, title, write) {
  const input = element("input", { class: "small", inputmode: "decimal", autocomplete: "off", "aria-label": title });
  function submit(event) {
    event.preventDefault();
    const value = readEntry(input, tag, title);
    if (value === null) return;
    input.value = "";
    write(`${title} ${withUnit(tag, exact(value))}`, tag, value);
  }
  const field = element("span", { class: "with-unit" }, input, element("span", {}, tag.unit));
  const button = element("button", { class: "small", "aria-label": `Set ${title}` }, "Set");
  return [element("form", { class: "entry", onsubmit: submit }, field, button), (value) => setAttribute(input, "placeholder", number(tag, value))];
}

function inputRow(tag, write) {
  const title = [tag.label, tag.name.replace("Inputs.", "")].filter(Boolean).join(" ");
  const [control, show] = (tag.kind === "flag" ? contact : transmitter)(tag, title, write);
  $("#emulated-inputs").append(element("div", { class: "row" }, element("span", { title: tag.description }, title), control));
  $("#emulated-inputs").hidden = false;
  return (values) => show(values[tag.name]);
}

export function emulator(plant) {
  const panel = $("#emulator");
  const group = (prefix) => plant.emulator_tags.filter((tag) => tag.name.startsWith(prefix));
  const faults = group("Faults.");
  panel.hidden = false;

  async function write(what, tag, value, over = 0) {
    await command(what, "PUT", `emulator/${tag.name}`, { value, over });
    await refresh({ now: true });
  }

  const sliders = group("Disturbances.").map((tag) => {
    const step = 10 ** Math.floor(Math.log10((tag.max - tag.min) / 50));
    const input = element("input", { id: tag.name, type: "range", min: tag.min, max: tag.max, step });
    const shown = element("output", { "aria-live": "off" });
    let heldUntil = 0;
    function show(value) {
      setText(shown, quantity(tag, value));
      setAttribute(input, "aria-valuetext", shown.textContent);
    }
    input.addEventListener("input", () => {
      heldUntil = performance.now() + SLIDER_HOLD_MS;
      show(input.valueAsNumber);
    });
    input.addEventListener("change", () => {
      const over = Number($("#ramp").value);
      heldUntil = performance.now() + 1000 * over + SLIDER_HOLD_MS;
      write(`${lastWords(tag.name)} ${quantity(tag, input.valueAsNumber)}`, tag, input.valueAsNumber, over);
    });
    const label = element("label", { for: tag.name, title: tag.description }, lastWords(tag.name));
    $("#disturbances").append(element("h3", {}, label, shown), input);
    return (values) => {
      if (input.matches(":active")) return;
      if (performance.now() > heldUntil) input.value = values[tag.name];
      show(values[tag.name]);
    };
  });

  const inputs = group("Inputs.").map((tag) => inputRow(tag, write));

  const [list, size] = [$("#fault-name"), $("#fault-size input")];
  const chosen = () => faults[list.selectedIndex];
  function showChoice() {
    const tag = chosen();
    $("#fault-size").hidden = tag.kind === "flag";
    Object.assign(size, { value: "", placeholder: range(tag) });
    setText($("#fault-size span"), tag.unit);
    list.title = tag.description;
  }
  list.append(...faults.map((tag) => element("option", { value: tag.name }, faultName(tag))));
  list.addEventListener("change", showChoice);
  showChoice();
  $("#fault").addEventListener("submit", (event) => {
    event.preventDefault();
    const tag = chosen();
    const value = tag.kind === "flag" ? true : readEntry(size, tag, faultName(tag));
    if (value !== null) write(faultName(tag), tag, value);
  });

  function faultRow([tag, value]) {
    const clear = () => write(`Clearing ${faultName(tag).toLowerCase()}`, tag, tag.kind === "flag" ? false : 0);
    const text = tag.kind === "flag" ? faultName(tag) : `${faultName(tag)} ${withUnit(tag, exact(value))}`;
    return element("li", {}, text, element("button", { class: "small", "aria-label": `Clear ${text}`, onclick: clear }, "Clear"));
  }

  let reachable = false;
  const refresh = atMostEvery(PERIOD_MS, async () => {
    try {
      const { values } = await get("emulator");
      for (const update of [...sliders, ...inputs]) update(values);
      const active = faults.map((tag) => [tag, values[tag.name]]).filter(([, value]) => value);
      syncRows($("#faults"), active, ([tag, value]) => `${tag.name} ${value}`, faultRow);
      reachable = true;
    } catch (error) {
      if (!(error instanceof ApiError)) throw error;
      reachable = false;
    }
    setText($("#emulator-note"), reachable ? "" : "Does not answer");
    panel.classList.toggle("stale", !reachable);
  });

  return {
    update: () => void refresh(),
    permit(live) {
      const allowed = live && reachable && may("operator");
      for (const input of panel.querySelectorAll("input, select, button")) setAttribute(input, "disabled", allowed ? null : "");
    },
  };
}
