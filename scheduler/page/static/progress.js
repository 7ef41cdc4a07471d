// @ts-check
// Shows how much of a prompt has been read, and the time that is left.

import { byId, formatCount } from "./dom.js";

// Later tokens take longer, so only the latest steps tell the rate.
const STEPS_IN_RATE = 8;

/** @type {{done: number, time: number}[]} */
let steps = [];

/** @type {(seconds: number) => string} */
const formatTime = (seconds) =>
  seconds < 100 ? `${Math.ceil(seconds)} s` : `${Math.round(seconds / 60)} min`;

/** @param {string} text */
export function startProgress(text) {
  steps = [];
  byId("reading").hidden = false;
  byId("progress").removeAttribute("value");
  byId("progress-text").textContent = text;
}

/** @type {(done: number, total: number) => void} */
export function showProgress(done, total) {
  const time = performance.now() / 1000;
  steps = [...steps.slice(-STEPS_IN_RATE), { done, time }];
  const rate = (done - steps[0].done) / (time - steps[0].time);
  Object.assign(byId("progress"), { max: total, value: done });
  byId("progress-text").textContent =
    `Read ${formatCount(done)} of ${formatCount(total)} tokens` +
    (rate > 0 ? `, about ${formatTime((total - done) / rate)} left` : "");
}

export function endProgress() {
  byId("reading").hidden = true;
}
