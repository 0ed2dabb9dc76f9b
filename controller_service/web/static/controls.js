// Mode, set points, manual commands, law, tuning, and reset, start and stop.

import { may, whyNot } from "./account.js";
import { command, confirmed, readEntry } from "./command.js";
import { $, element, setAttribute, setText } from "./dom.js";
import { exact, lastWords, quantity, range, withUnit, words } from "./format.js";

const MODES = {
  shadow: "The controller only watches. It writes nothing, and surge protection does not act.",
  manual: "The commands stay where they are until you change them. Protection and interlocks still act.",
  auto: "The law takes over from the present commands and goes to the set point.",
  safe: "The safe action stops the machine, and holds until a reset.",
};

export function controls(plant) {
  const group = (prefix) => plant.tags.filter((tag) => tag.writer && tag.name.startsWith(prefix));
  const restricted = []; // [input, the role that it needs]
  const updates = [];
  let values = {};

  function requireRole(input, role) {
    restricted.push([input, role]);
    return input;
  }

  async function change(title, tag, value, before, after, detail) {
    if (!(await confirmed(title, `${before} → ${after}`, detail))) return false;
    return command(`${title} ${after}`, "PUT", `tags/${tag.name}`, { value });
  }

  function entry(tag, title) {
    const present = element("output", { "aria-live": "off" });
    const input = element("input", { id: tag.name, inputmode: "decimal", autocomplete: "off", placeholder: range(tag) });
    const button = element("button", { "aria-label": `Set ${title.toLowerCase()}` }, "Set");
    async function submit(event) {
      event.preventDefault();
      const value = readEntry(input, tag, title);
      if (value === null) return;
      const texts = [values[tag.name], value].map((v) => withUnit(tag, exact(v)));
      if (await change(title, tag, value, ...texts)) input.value = "";
    }
    updates.push(() => setText(present, quantity(tag, values[tag.name])));
    const field = element("span", { class: "with-unit" }, requireRole(input, tag.writer), element("span", {}, tag.unit));
    return element(
      "form",
      { onsubmit: submit },
      element("h3", {}, element("label", { for: tag.name }, title), present),
      element("div", { class: "entry" }, field, requireRole(button, tag.writer)),
    );
  }

  const mode = plant.tag["Control.mode"];
  for (const name of mode.choices) {
    const select = () => change("Mode", mode, name, values[mode.name], name, MODES[name]);
    const button = element("button", { title: MODES[name], onclick: select }, words(name));
    updates.push(() => setAttribute(button, "aria-pressed", values[mode.name] === name));
    $("#modes").append(requireRole(button, mode.writer));
  }

  $("#setpoints").append(...group("Setpoints.").map((tag) => entry(tag, `${lastWords(tag.name)} set point`)));
  for (const tag of group("Manual.")) {
    const { label } = plant.tag[tag.name.replace("Manual.", "Commands.")];
    $("#manual").append(entry(tag, `${lastWords(tag.name)} command${label ? ` (${label})` : ""}`));
  }

  // The list of laws has a Set button. Otherwise each press of an arrow key in the list would ask for confirmation.
  const law = plant.tag["Control.law"];
  const laws = element("select", { id: law.name }, ...law.choices.map((name) => element("option", {}, name)));
  const presentLaw = element("output", { "aria-live": "off" });
  async function selectLaw(event) {
    event.preventDefault();
    const detail = "The new law starts from the present commands.";
    if (!(await change("Law", law, laws.value, values[law.name], laws.value, detail))) laws.value = values[law.name];
  }
  const setLaw = requireRole(element("button", { "aria-label": "Set law" }, "Set"), law.writer);
  $("#law").append(
    element(
      "form",
      { onsubmit: selectLaw },
      element("h3", {}, element("label", { for: law.name }, "Law"), presentLaw),
      element("div", { class: "entry" }, requireRole(laws, law.writer), setLaw),
    ),
  );

  // The tuning shown is that of the law chosen in the list, so a law can be tuned before it takes over.
  for (const name of law.choices) {
    const entries = group(`Tuning.${name}.`).map((tag) => entry(tag, `${words(name)}: ${lastWords(tag.name).toLowerCase()}`));
    const nothing = element("p", { class: "note" }, `Nothing in ${name} can change while it runs.`);
    const block = element("div", {}, ...(entries.length ? entries : [nothing]));
    updates.push(() => setAttribute(block, "hidden", laws.value === name ? null : ""));
    $("#tuning").append(block);
  }

  for (const action of plant.actions) {
    const title = words(action.name);
    async function act() {
      if (await confirmed("Machine", title, `${action.description}.`)) await command(title, "POST", `actions/${action.name}`);
    }
    const attributes = { title: action.description, "aria-describedby": action.name === "start" ? "start-blocks" : null };
    $("#actions").append(requireRole(element("button", { ...attributes, onclick: act }, title), action.role));
  }

  return {
    update(state) {
      if (state.values[law.name] !== values[law.name]) laws.value = state.values[law.name];
      values = state.values;
      setText(presentLaw, values[law.name]);
      setAttribute($("#manual"), "hidden", values[mode.name] === "manual" ? null : "");
      for (const update of updates) update();
    },
    permit(live) {
      for (const [input, role] of restricted) setAttribute(input, "disabled", live && may(role) ? null : "");
      let limit = "";
      if (!may("operator")) limit = whyNot();
      else if (!may("engineer")) limit = "Law and tuning need an engineer";
      setText($("#control-note"), live ? limit : "Locked while the data is stale");
    },
  };
}
