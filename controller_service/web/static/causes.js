// What tripped first, and what blocks a start.

import { $, element, setAttribute, setText, syncRows } from "./dom.js";
import { preciseClock } from "./format.js";

function showFirstTrip({ first_trip: trip, values }) {
  setAttribute($("#first-trip"), "hidden", trip ? null : "");
  if (!trip) return;
  const byAlarm = `Alarms.${trip.name}` in values;
  setText($("#first-trip .priority"), byAlarm ? "Tripped first" : "Safe mode");
  setText($("#first-trip .message"), byAlarm ? `${trip.name} – ${trip.message}` : trip.message);
  setText($("#first-trip time"), trip.time === null ? "" : preciseClock(trip.time));
}

function showStartBlocks({ start_blocks: blocks }) {
  setAttribute($("#start-blocks"), "hidden", blocks.length ? null : "");
  const row = ({ name, message }) => element("li", { title: name }, message.replace(/^(Start blocked|Interlock): /, ""));
  syncRows($("#start-blocks ul"), blocks, ({ name, message }) => `${name} ${message}`, row);
}

export function causes() {
  return {
    update(state) {
      showFirstTrip(state);
      showStartBlocks(state);
    },
  };
}
