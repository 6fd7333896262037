// Asks the server for one frame after another, and has each drawn. If none comes for a second, the
// page forgets all that it knew.

import { beep, setUpControls, showControls, showReply } from "./controls.js";
import { showResults } from "./results.js";
import { showSilence, showStatus } from "./status.js";
import { showChannels, showSweeps, showTraces } from "./traces.js";

const SILENCE_MS = 1000;
const RESULTS_EVERY_MS = 400;
const CHANNELS_EVERY_MS = 400;
const RECONNECT_MS = 500;

// What the page knows of the session. `frame` is null while the daemon is silent.
const session = { frame: null, sweeps: null, results: null, wantsChannels: false };

let askedAtMs = 0; // when the frame that is awaited was asked for
let freshUntilMs = performance.now() + SILENCE_MS;
let resultsDueMs = 0;
let channelsDueMs = 0;

function connect() {
  const link = new WebSocket(new URL("frames", location.href).href.replace("http", "ws"));
  link.onopen = () => ask(link);
  link.onmessage = (message) => {
    try {
      take(JSON.parse(message.data));
    } catch (error) {
      fallSilent(`This page could not show the daemon's answer: ${error}`);
    }
    ask(link);
  };
  link.onclose = () => {
    fallSilent("`eegtrigd screen` has ended, or the connection to it is lost.");
    setTimeout(connect, RECONNECT_MS);
  };
}

function ask(link) {
  askedAtMs = performance.now();
  const results = askedAtMs >= resultsDueMs;
  const channels = session.wantsChannels && askedAtMs >= channelsDueMs;
  if (results) resultsDueMs = askedAtMs + RESULTS_EVERY_MS;
  if (channels) channelsDueMs = askedAtMs + CHANNELS_EVERY_MS;
  link.send(JSON.stringify({ after: session.sweeps?.trial ?? 0, results, channels }));
}

function take(frame) {
  if (frame.error) return fallSilent(frame.error);
  // A frame is no fresher than the request for it, however long it was under way.
  freshUntilMs = askedAtMs + SILENCE_MS;
  if (performance.now() > freshUntilMs) return fallSilent("");
  if (session.frame && session.frame.status.folder !== frame.status.folder) forget();
  const isNewPulse = frame.sweeps && session.frame;
  session.frame = frame;
  session.sweeps = frame.sweeps ?? session.sweeps;
  session.results = frame.results ?? session.results;
  if (frame.sweeps) resultsDueMs = 0;

  showStatus(frame.status);
  showControls();
  showSweeps(frame.status.muscles, session.sweeps);
  showTraces(frame.status, frame.signal);
  if (frame.results) showResults(frame.status, frame.results);
  if (frame.channels) showChannels(frame.channels);
  if (isNewPulse) beep(frame.sweeps);
}

function forget() {
  if (session.frame) showReply("");
  Object.assign(session, { frame: null, sweeps: null, results: null });
  resultsDueMs = 0;
}

function fallSilent(cause) {
  forget();
  showSilence(cause);
  showControls();
}

function checkSilence() {
  if (session.frame && performance.now() > freshUntilMs) fallSilent("");
}

setUpControls(session);
setInterval(checkSilence, 50);
document.addEventListener("visibilitychange", checkSilence);
connect();
