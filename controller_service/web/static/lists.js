// The alarm banner, and the tabs with the alarms, the events and every tag.

import { may } from "./account.js";
import { atMostEvery, get } from "./api.js";
import { command, confirmed } from "./command.js";
import { $, element, setAttribute, setText, syncRows } from "./dom.js";
import { clock, duration, qualityWords, quantity, words } from "./format.js";

const EVENTS_KEPT = 200;

const cell = (content, attributes = {}) => element("td", attributes, content);
const priority = (name) => element("span", { class: "priority", "data-level": name }, words(name));

// `raised_at` identifies the occurrence, so a click cannot acknowledge a newer one that the operator has not seen.
const acknowledge = ({ name, raised_at }) =>
  command(`Acknowledging ${name}`, "POST", `alarms/${name}/acknowledge`, { raised_at });

function alarmRow(alarm) {
  let state = "Cleared";
  if (alarm.active) state = alarm.acknowledged ? "Active, acknowledged" : "Active";
  async function click() {
    $("#alarms").focus(); // keep the focus in the list, because this button will be removed
    await acknowledge(alarm);
  }
  const button = element("button", { class: "small", "aria-label": `Acknowledge ${alarm.name}`, onclick: click }, "Acknowledge");
  return element(
    "tr",
    { class: `${alarm.acknowledged ? "" : "waiting"} ${alarm.active ? "" : "cleared"}`, "data-alarm": alarm.name },
    cell(priority(alarm.priority)),
    cell(clock(alarm.raised_at)),
    cell(alarm.message, { class: "wide", title: `Alarms.${alarm.name}` }),
    cell(state, { title: [alarm.acknowledged_by, alarm.comment].filter(Boolean).join(": ") }),
    cell(alarm.acknowledged ? "" : button),
  );
}

function eventRow(event) {
  const text = {
    alarm: `${event.new === "true" ? "Raised" : "Cleared"}: ${event.text}`,
    change: `${event.name}: ${event.old ? `${event.old} → ` : ""}${event.new}${event.text ? ` (${event.text})` : ""}`,
  }[event.kind];
  return element("tr", {}, cell(clock(event.time)), cell(text ?? event.text, { class: "wide" }), cell(event.actor));
}

function tabs() {
  const all = [...document.querySelectorAll("[role=tab]")];
  function select(chosen) {
    for (const tab of all) {
      const name = tab.getAttribute("aria-controls");
      setAttribute(tab, "aria-selected", tab === chosen);
      tab.tabIndex = tab === chosen ? 0 : -1;
      for (const node of document.querySelectorAll(`#${name}, [data-for=${name}]`)) node.hidden = tab !== chosen;
    }
  }
  all.forEach((tab, place) => {
    tab.addEventListener("click", () => select(tab));
    tab.addEventListener("keydown", ({ key }) => {
      const step = { ArrowLeft: -1, ArrowRight: 1 }[key];
      if (!step) return;
      const next = all.at((place + step) % all.length);
      select(next);
      next.focus();
    });
  });
  $("#alarm-banner").addEventListener("click", () => select(all[0]));
  select(all[0]);
}

function showBanner(alarms, waiting, plantName) {
  const [banner, [first]] = [$("#alarm-banner"), alarms];
  const counts = `${alarms.filter((alarm) => alarm.active).length} active, ${waiting.length} unacknowledged`;
  const message = element("span", { class: "message" }, first ? first.message + (first.active ? "" : " (cleared)") : "No alarms");
  banner.replaceChildren(...(first ? [priority(first.priority), message, element("span", { class: "counts" }, counts)] : [message]));
  setAttribute(banner, "data-level", first?.priority);
  banner.classList.toggle("waiting", waiting.length > 0);
  setText($("#tab-alarms"), alarms.length ? `Alarms (${alarms.length})` : "Alarms");
  document.title = `${waiting.length ? `(${waiting.length}) ` : ""}${plantName} · Surgeline`;
}

function tagTable(plant) {
  const rows = plant.tags.map((tag) => {
    const value = cell("", { class: "number" });
    return { tag, value, row: element("tr", {}, cell(tag.name), value, cell(tag.description, { class: "wide" })) };
  });
  $("#tags tbody").append(...rows.map(({ row }) => row));
  $("#tag-filter").addEventListener("input", ({ target }) => {
    const filter = target.value.trim().toLowerCase();
    for (const { tag, row } of rows) row.hidden = !`${tag.name} ${tag.description}`.toLowerCase().includes(filter);
  });
  return ({ values, quality }) => {
    for (const { tag, value } of rows) {
      const text = tag.unit === "µs" ? duration(values[tag.name]) : quantity(tag, values[tag.name]);
      const problem = quality[tag.name];
      if (tag.name.startsWith("Commands.") && problem === "bad") setText(value, "unknown");
      else setText(value, problem ? `${text} (${qualityWords(problem)})` : text);
      setAttribute(value, "data-level", problem && "invalid");
    }
  };
}

export function lists(plant) {
  const showTags = tagTable(plant);
  const alarmKey = (alarm) => `${alarm.name} ${alarm.raised_at} ${alarm.active} ${alarm.acknowledged}`;
  let waiting = []; // the unacknowledged alarms
  let shownAlarms = null; // the keys of the alarms in the list
  let shownEvent = null; // the id of the newest event in the list
  tabs();

  $("#acknowledge-all").addEventListener("click", async () => {
    const seen = waiting;
    if (!(await confirmed("Alarms", `Acknowledge ${seen.length}`, seen.map((alarm) => alarm.name).join(", ")))) return;
    const stillWaiting = new Set(waiting.map(({ name }) => name));
    for (const alarm of seen) if (stillWaiting.has(alarm.name) && !(await acknowledge(alarm))) return;
  });

  const refreshEvents = atMostEvery(0, async () => {
    const { events, last_event } = await get(`events?limit=${EVENTS_KEPT}`);
    syncRows($("#events tbody"), events.reverse(), (event) => `${event.id} ${event.time}`, eventRow);
    shownEvent = last_event;
  });

  return {
    update(state) {
      const { alarms } = state;
      const key = alarms.map(alarmKey).join();
      if (key !== shownAlarms) {
        waiting = alarms.filter((alarm) => !alarm.acknowledged);
        shownAlarms = key;
        syncRows($("#alarms tbody"), alarms, alarmKey, alarmRow);
        $("#alarms .empty").hidden = alarms.length > 0;
        showBanner(alarms, waiting, plant.model);
      }
      if (!$("#events").hidden && state.last_event !== shownEvent) refreshEvents();
      if (!$("#tags").hidden) showTags(state);
    },
    permit(live) {
      const allowed = live && may("operator");
      setAttribute($("#acknowledge-all"), "disabled", allowed && waiting.length ? null : "");
      for (const button of document.querySelectorAll("#alarms button")) setAttribute(button, "disabled", allowed ? null : "");
    },
  };
}
