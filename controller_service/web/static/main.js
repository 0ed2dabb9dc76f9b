// The page's one loop: ask for the state, show it, and say so when it is no longer current.

import { onSessionEnded, refreshSession } from "./account.js";
import { ApiError, get } from "./api.js";
import { causes } from "./causes.js";
import { controls } from "./controls.js";
import { $, setAttribute, setText } from "./dom.js";
import { emulator } from "./emulator.js";
import { clock } from "./format.js";
import { indicators } from "./indicators.js";
import { inputsAndOutputs } from "./inputs.js";
import { lists } from "./lists.js";
import { maps } from "./map.js";
import { timing } from "./timing.js";
import { trends } from "./trends.js";

const PERIOD_MS = 250;
const IDLE_PERIOD_MS = 1000; // for a hidden tab, whose title still counts the alarms, and after a failure
const ROLE_PERIOD_MS = 10_000;
const STALE_AFTER_MS = 2000;
const NO_ANSWER = "the controller does not answer";

let plant = null;
let panels = [];
let state = null;
let answeredAt = performance.now();
let roleCheckedAt = -Infinity;
let trouble = null;

async function build() {
  plant = await get("plant");
  plant.tag = Object.fromEntries(plant.tags.map((tag) => [tag.name, tag]));
  setText($("#plant-name"), plant.description || plant.model);
  const makers = [causes, indicators, inputsAndOutputs, controls, lists, maps, trends, timing];
  if (plant.demo) makers.push(emulator);
  panels = makers.map((make) => make(plant));
}

async function poll() {
  if (performance.now() - roleCheckedAt > ROLE_PERIOD_MS) {
    await refreshSession();
    roleCheckedAt = performance.now();
  }
  if (!plant) await build();
  const answer = await get(`state?trail_after=${state?.scan_time ?? -1}`);
  if (answer.run !== plant.run) return location.reload(); // a new run may have another config
  if (answer.time !== null) {
    state = answer.stale ? { ...answer, quality: state?.quality ?? answer.quality } : answer;
    setAttribute($("main"), "hidden", null);
    for (const panel of panels) panel.update(state);
  }
  answeredAt = performance.now();
  trouble = !answer.stale ? null : state ? "the scan has stopped" : "the scan has not started yet";
}

// This has its own timer too, so that a request that hangs, or a fault in the page, cannot hold the news back.
function showFreshness() {
  const silent = performance.now() - answeredAt > STALE_AFTER_MS;
  const cause = trouble ?? (silent ? NO_ANSWER : null);
  const stale = cause !== null;
  const text = state ? `Stale data: ${cause}. These values are from ${clock(state.time)}.` : `No data: ${cause}.`;
  document.body.classList.toggle("stale", stale);
  setAttribute($("#stale"), "hidden", stale ? null : "");
  setText($("#stale"), stale ? text : "");
  for (const panel of panels) panel.permit?.(!stale);
}

async function loop() {
  try {
    await poll();
  } catch (error) {
    if (!(error instanceof ApiError)) reportError(error);
    if (error.status === 401) onSessionEnded();
    else trouble = error.message;
    roleCheckedAt = -Infinity;
  }
  setTimeout(loop, document.hidden || trouble ? IDLE_PERIOD_MS : PERIOD_MS);
  showFreshness();
}

setInterval(showFreshness, 500);
loop();
