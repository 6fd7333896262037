// The buttons, the keys and the pedal. No key arms, and a key that is held down counts once.

import { COLOURS, Plot, byId, setText } from "./drawing.js";
import { dosesText } from "./status.js";
import { isHit } from "./traces.js";

// A pedal's contact bounces, and some pedals repeat by sending the key's release too.
const BOUNCE_MS = 200;
const DOUBLE_PRESS_MS = 800; // a foot that comes down twice this soon meant one press
// Nobody can read a number and dial it sooner, so an earlier press was meant for the last one.
const LEAST_DIALLING_MS = 500;
const CUE_LAPSED_MS = 2400; // the server gives a cue 2 s
const TYPING_MS = 3000; // this long after a letter in the note, Space is part of the note
const REPLY_SHOWN_MS = 8000;
const MOST_RISE_PCT = 10; // in one question
const ARM_CHARACTERS = 55; // so many fit on the Arm button at its full size
const HEAD_MM = 30; // how far the practice coil moves from the centre
const TONES_HZ = { hit: 1320, miss: 330 };

let session; // main.js keeps this up to date
let question = null; // the open question's request, with the plan that it was asked about
let commands = Promise.resolve(); // commands go out one after another; only `disarm` does not wait
let commandsOpen = 0;
let disarmsOpen = 0;
let replyTimer;
let pedalAtMs = -Infinity;
let typedAtMs = -Infinity;
let prompt = { pct: null, sinceMs: 0 }; // the intensity to dial, and since when it has been shown
let sound = null; // an AudioContext while the sound is on
let coilMm = [0, 0];
const heldKeys = new Set();
const releasedAtMs = new Map();

export function setUpControls(shared) {
  session = shared;
  const actions = {
    pedal: pressPedal,
    down: lower,
    up: askToRaise,
    spot: newSpot,
    skip: askToSkip,
    redo: askToRedo,
    yes: answerYes,
    no: closeQuestion,
    sound: toggleSound,
    "show-channels": toggleChannels,
    "more-warnings": () => (byId("all-warnings").hidden = !byId("all-warnings").hidden),
    "fire-by-hand": () => send({ command: "fire_by_hand" }),
    // A click that a key has caused has no click count.
    arm: (click) => click.detail === 1 && send({ command: "arm" }),
  };
  for (const [id, action] of Object.entries(actions)) {
    byId(id).addEventListener("click", (click) => {
      byId(id).blur(); // so that a later Enter does not press the button again
      if (session.frame) action(click);
    });
  }
  byId("disarm").addEventListener("pointerdown", disarm);
  byId("disarm").addEventListener("click", (click) => click.detail === 0 && disarm());
  byId("head").addEventListener("click", moveCoil);
  byId("note").addEventListener("input", () => (typedAtMs = performance.now()));
  addEventListener("keydown", keyDown, true);
  addEventListener("keyup", keyUp, true);
  addEventListener("blur", () => heldKeys.clear());
}

// Bring the buttons up to date with the latest frame.
export function showControls() {
  byId("unfocused").hidden = document.hasFocus();
  if (question && question.plan !== session.frame?.plan) closeQuestion();
  const status = session.frame?.status;
  if (status?.dial_to_pct_mso !== prompt.pct) {
    prompt = { pct: status?.dial_to_pct_mso, sinceMs: performance.now() };
  }
  if (!status) return;
  const isUnderWay = status.state === "armed" || status.state === "resting";
  const canArm = ["disarmed", "fault"].includes(status.state) && !status.why_cannot_arm;
  const isSearch = status.block_kind === "hotspot";
  const enable = (id, isEnabled) => (byId(id).disabled = !isEnabled);
  enable("arm", canArm && !question);
  const armText = canArm ? `Arm ${whatArmStarts(status)}` : `Arm${countdown(status.wait_left_s)}`;
  setText(byId("arm"), armText);
  // A long text is set in smaller type, so that the dose at its end is never cut off.
  byId("arm").style.setProperty("--scale", Math.min(1, Math.sqrt(ARM_CHARACTERS / armText.length)));
  enable("pedal", status.state === "armed" && (prompt.pct || status.on_cue));
  setText(byId("pedal"), `Pedal: ${prompt.pct ? `confirm ${prompt.pct} %` : "one pulse"}`);
  enable("down", dosesText(status));
  enable("up", dosesText(status));
  enable("spot", isSearch);
  enable("skip", status.block !== null && (isSearch || !isUnderWay));
  setText(byId("skip"), isSearch ? "End search" : "Skip");
  enable("redo", session.results?.block && !isUnderWay);
  byId("practice").hidden = !session.frame.is_practice;
  if (session.frame.is_practice) drawCoil();
}

function whatArmStarts(status) {
  if (status.arm_starts) return status.arm_starts;
  const trials = status.block_trials_left ? `${status.block_trials_left} trials` : "pulses";
  return `for ${trials}${dosesText(status) && ` at ${dosesText(status)}`}`;
}

function countdown(leftS) {
  if (!leftS) return "";
  const wholeS = Math.ceil(leftS);
  return ` in ${Math.floor(wholeS / 60)}:${String(wholeS % 60).padStart(2, "0")}`;
}

export function showReply(text, isRefusal = false) {
  setText(byId("reply"), text);
  byId("reply").classList.toggle("refused", isRefusal);
  clearTimeout(replyTimer);
  if (text) replyTimer = setTimeout(() => showReply(""), REPLY_SHOWN_MS);
}

// Sending.

// Return whether the command was carried out.
async function post(path, request, doneText = "") {
  try {
    const reply = await (await fetch(path, { method: "POST", body: JSON.stringify(request) })).json();
    showReply(reply.error ?? reply.status?.dose_change ?? doneText, "error" in reply);
    return !reply.error;
  } catch {
    showReply("That did not reach `eegtrigd screen`.", true);
    return false;
  }
}

// The server refuses a command if the frame that the operator acted on no longer holds.
function send(request, doneText) {
  const { plan, seen } = session.frame;
  commandsOpen += 1;
  commands = commands
    .then(() => post("command", { plan, seen, ...request }, doneText))
    .finally(() => (commandsOpen -= 1));
  return commands;
}

function disarm() {
  disarmsOpen += 1;
  post("disarm", {}).finally(() => (disarmsOpen -= 1));
  closeQuestion();
}

// The operator's actions.

function pressPedal() {
  const { status } = session.frame;
  if (performance.now() < pedalAtMs + DOUBLE_PRESS_MS) return;
  if (status.state !== "armed") {
    showReply("The pedal does nothing until you arm.");
  } else if (question || commandsOpen) {
    showReply("The pedal was ignored: a question or another command is still open.", true);
  } else if (prompt.pct && performance.now() < prompt.sinceMs + LEAST_DIALLING_MS) {
    showReply(`Too soon. Dial ${prompt.pct} %, then press again.`, true);
  } else if (prompt.pct) {
    pedalAtMs = performance.now();
    send({ command: "confirm", intensity_pct_mso: prompt.pct }, `Confirmed ${prompt.pct} %.`);
  } else if (status.on_cue) {
    pedalAtMs = performance.now();
    send({ command: "cue" }).then((isCued) => isCued && setTimeout(checkCue, CUE_LAPSED_MS, status));
  } else {
    showReply("This block does not wait for the pedal. That needs `on_cue: true`.");
  }
}

function checkCue(before) {
  if (session.frame?.status.trials === before.trials) showReply("That press gave no pulse.", true);
}

function lower() {
  const risePct = question?.by_pct;
  if (risePct > 1) return askAboutRise(risePct - 1);
  closeQuestion();
  if (!risePct) send({ command: "adjust", by_pct: -1 });
}

function askToRaise() {
  if (dosesText(session.frame.status)) {
    askAboutRise(Math.min((question?.by_pct ?? 0) + 1, MOST_RISE_PCT));
  }
}

function askAboutRise(byPct) {
  const { status } = session.frame;
  const text = `Raise the intensity from ${dosesText(status)} to ${dosesText(status, byPct)}?`;
  ask(text, { command: "adjust", by_pct: byPct });
}

function askToSkip() {
  const { block, block_kind: kind } = session.frame.status;
  const text = kind === "hotspot" ? `End the search of block ${block}?` : `Skip the rest of block ${block}?`;
  ask(text, { command: "skip" });
}

function askToRedo() {
  const block = session.results?.block;
  if (block) ask(`Redo block ${block}? Its trials so far will no longer count.`, { command: "redo", block });
}

function newSpot() {
  send({ command: "spot" }, "New spot.");
}

function ask(text, request) {
  question = { plan: session.frame.plan, ...request };
  setText(byId("question-text"), text);
  setText(byId("yes"), session.frame.pedal === "Enter" ? "Yes" : "Yes (Enter)");
  byId("question").hidden = false;
}

function answerYes() {
  if (question) send(question);
  closeQuestion();
}

function closeQuestion() {
  question = null;
  byId("question").hidden = true;
}

async function sendNote() {
  const field = byId("note");
  field.blur();
  // A note that was refused stays in its field.
  if (field.value.trim() && (await send({ command: "note", text: field.value }, "Noted."))) {
    field.value = "";
  }
}

function toggleChannels() {
  session.wantsChannels = !session.wantsChannels;
  byId("channels").replaceChildren();
  byId("channels").hidden = !session.wantsChannels;
  byId("show-channels").setAttribute("aria-pressed", session.wantsChannels);
}

function toggleSound() {
  sound?.close();
  sound = sound ? null : new AudioContext();
  byId("sound").setAttribute("aria-pressed", sound !== null);
}

// Play a high tone for a hit in the first muscle, and a low one for a miss.
export function beep(sweeps) {
  const [muscle] = sweeps.muscles;
  if (!sound || muscle.rejected) return;
  const tone = new OscillatorNode(sound, { frequency: TONES_HZ[isHit(sweeps, muscle) ? "hit" : "miss"] });
  tone.connect(new GainNode(sound, { gain: 0.2 })).connect(sound.destination);
  tone.start();
  tone.stop(sound.currentTime + 0.12);
}

function moveCoil({ offsetX, offsetY, target }) {
  const shares = [offsetX / target.clientWidth, 1 - offsetY / target.clientHeight];
  coilMm = shares.map((share) => Math.round(HEAD_MM * (2 * share - 1)));
  send({ command: "move_coil", x_mm: coilMm[0], y_mm: coilMm[1] });
}

function drawCoil() {
  const span = [-HEAD_MM, HEAD_MM];
  const plot = new Plot(byId("head"), span, span);
  plot.box(span, span, COLOURS.faint, 0.5);
  for (const side of [-1, 1]) plot.dot(coilMm[0] + 5 * side, coilMm[1], COLOURS.text, 0.35, true);
}

// Keys.

function keyDown(event) {
  const key = event.key.toLowerCase();
  const isInNote = event.target === byId("note");
  const id = event.code || key;
  const isHeld = event.repeat || heldKeys.has(id);
  const hasBounced = event.timeStamp < (releasedAtMs.get(id) ?? -Infinity) + BOUNCE_MS;
  heldKeys.add(id);

  if (key === "escape" || (key === " " && !(isInNote && isBetweenWords()))) {
    if (!(isHeld && disarmsOpen)) disarm();
    if (key === "escape") byId("note").blur();
    if (!isInNote) event.preventDefault();
    return;
  }
  if (!session.frame || event.ctrlKey || event.altKey || event.metaKey) return;
  const isForNote = isInNote && (key.length === 1 || key === "enter");
  const isPedal = key === session.frame.pedal.toLowerCase() && !isForNote;
  const shortcuts = isInNote
    ? { enter: sendNote }
    : { arrowdown: lower, arrowup: askToRaise, n: newSpot, c: toggleChannels, s: toggleSound };
  if (question && !isInNote) shortcuts.enter = answerYes;
  const action = isPedal ? pressPedal : shortcuts[key];
  if (!action) return;
  event.preventDefault();
  if (!isHeld && !(isPedal && hasBounced)) action();
}

function keyUp(event) {
  const id = event.code || event.key.toLowerCase();
  heldKeys.delete(id);
  releasedAtMs.set(id, event.timeStamp);
}

// Space disarms in the note's field too, unless it follows a word that has just been typed.
function isBetweenWords() {
  const { value, selectionStart } = byId("note");
  return performance.now() < typedAtMs + TYPING_MS && /\S$/.test(value.slice(0, selectionStart));
}
