// The page's main loop: fetch the state, show it, and warn when it is stale.
// Each panel has `update(state)`. A panel with controls also has `permit(live)`, which enables or disables them.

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
const IDLE_PERIOD_MS = 1000; // after a failure, and in a hidden tab, whose title still shows the number of alarms
const ROLE_PERIOD_MS = 10_000;
const STALE_AFTER_MS = 2000;
const NO_ANSWER = "the controller does not answer";

let plant = null;
let panels = [];
let state = null;
let answeredAt = performance.now();
let roleCheckedAt = -Infinity;
let staleReason = null;

async function build() {
  plant = await get("plant");
  plant.tag = Object.fromEntries(plant.tags.map((tag) => [tag.name, tag]));
  setText($("#plant-name"), plant.description || plant.model);
  const panelFactories = [causes, indicators, inputsAndOutputs, controls, lists, maps, trends, timing];
  if (plant.demo) panelFactories.push(emulator);
  panels = panelFactories.map((make) => make(plant));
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
    // In a stale answer every tag's quality is stale. Keep the last qualities, so that the last values stay readable.
    state = answer.stale ? { ...answer, quality: state?.quality ?? answer.quality } : answer;
    setAttribute($("main"), "hidden", null);
    for (const panel of panels) panel.update(state);
  }
  answeredAt = performance.now();
  if (answer.stale) staleReason = state ? "the scan has stopped" : "the scan has not started yet";
  else staleReason = null;
}

// This also runs on its own timer, so that a request that hangs or an error in the page cannot delay the warning.
function showFreshness() {
  const timedOut = performance.now() - answeredAt > STALE_AFTER_MS;
  const cause = staleReason ?? (timedOut ? NO_ANSWER : null);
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
    else staleReason = error.message;
    roleCheckedAt = -Infinity;
  }
  setTimeout(loop, document.hidden || staleReason ? IDLE_PERIOD_MS : PERIOD_MS);
  showFreshness();
}

setInterval(showFreshness, 500);
loop();
