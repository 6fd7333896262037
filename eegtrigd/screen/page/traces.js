// Draws the signals: each muscle's MEP, the live EMG, the rhythm, and all channels.

import { COLOURS, Plot, byId, largest, microvolts, panels, roundUp, setText } from "./drawing.js";

const SHOWN_S = 4;
const EMG_RANGE_OVER_LIMIT = 2;
const ACTIVE_STEPS = 25; // a muscle is marked as active for this many steps of its trace
const CHANNEL_RANGE_UV = 100;

// An MEP is a hit if it counts and is above the criterion, as in a threshold hunt.
export function isHit(sweeps, muscle) {
  return !muscle.rejected && muscle.mep_uv > sweeps.criterion_uv;
}

export function showSweeps(names, sweeps) {
  const columns = names.length > 2 ? Math.ceil(Math.sqrt(names.length)) : 1;
  panels(byId("muscles"), "muscle", names.length, columns).forEach((panel, index) => {
    const part = (name) => panel.querySelector(name);
    const muscle = sweeps?.muscles[index];
    setText(part(".name"), names[index]);
    setText(part(".size"), muscle ? (muscle.rejected ?? microvolts(muscle.mep_uv)) : "–");
    part(".size").classList.toggle("hit", Boolean(muscle) && isHit(sweeps, muscle));
    part(".size").classList.toggle("rejected", Boolean(muscle?.rejected));
    setText(part(".latency"), muscle?.latency_ms ? `${muscle.latency_ms.toFixed(1)} ms` : "");
    const mean = `Mean of ${muscle?.mean_count}: ${microvolts(muscle?.mean_mep_uv)}`;
    setText(part(".mean"), muscle?.mean_count ? mean : "\u00a0");
    // A sweep is drawn again only if it is new, or its room has changed.
    const canvas = part("canvas");
    const drawn = [sweeps?.lsl_time_s, canvas.clientWidth, canvas.clientHeight].join();
    if (canvas.dataset.drawn !== drawn) drawSweep(canvas, sweeps, muscle);
    canvas.dataset.drawn = drawn;
  });
}

function drawSweep(canvas, sweeps, muscle) {
  if (!muscle) {
    new Plot(canvas, [0, 1], [0, 1]);
    return;
  }
  const { time_ms: timesMs, window_ms: windowMs, criterion_uv: criterionUv } = sweeps;
  // The scale fits the responses, and cuts off the stimulus artefact before them.
  const responses = [muscle.sweep_uv, muscle.previous_uv, muscle.mean_uv].flatMap((valuesUv) =>
    valuesUv.filter((_, index) => timesMs[index] >= windowMs[0]),
  );
  const topUv = roundUp(Math.max(largest(responses), criterionUv));
  const plot = new Plot(canvas, [timesMs[0], timesMs.at(-1)], [-topUv, topUv]);
  plot.box(windowMs, [-topUv, topUv], COLOURS.faint, 0.25);
  plot.level(criterionUv / 2, COLOURS.warning);
  plot.level(-criterionUv / 2, COLOURS.warning);
  plot.curve(timesMs, muscle.previous_uv, COLOURS.faint, 0.15);
  plot.curve(timesMs, muscle.mean_uv, COLOURS.signal, 0.1);
  plot.curve(timesMs, muscle.sweep_uv, COLOURS.text, 0.18);
  const widthRem = (canvas.clientWidth * devicePixelRatio) / plot.rem;
  if (widthRem < 12) return; // there is no room for labels
  plot.label(`±${microvolts(topUv)}`, timesMs.at(-1), topUv, "right", "top");
  plot.label(`criterion ${microvolts(criterionUv)}`, timesMs.at(-1), -topUv, "right", "bottom");
  if (widthRem < 24) return;
  plot.label(`${windowMs[0]} to ${windowMs[1]} ms`, windowMs[0], -topUv, "left", "bottom");
}

export function showTraces(status, signal) {
  const columns = Math.ceil(signal.emg.length / (signal.emg.length > 9 ? 4 : 3));
  panels(byId("emg"), "trace", signal.emg.length, columns).forEach((panel, index) => {
    const emg = signal.emg[index];
    const newestUv = [emg.low_uv, emg.high_uv].flatMap((each) => each.slice(-ACTIVE_STEPS));
    const problem = emg.problem ?? (largest(newestUv) > emg.limit_uv ? "active" : null);
    const label = `${emg.name}: ${problem ?? `within ${microvolts(emg.limit_uv)}`}`;
    const plot = drawRanges(panel, label, problem, emg, EMG_RANGE_OVER_LIMIT * emg.limit_uv);
    plot.level(emg.limit_uv, COLOURS.warning);
    plot.level(-emg.limit_uv, COLOURS.warning);
  });
  drawRhythm(byId("rhythm"), status, signal);
}

function drawRhythm(panel, status, signal) {
  const power = status.power_uv === null ? "" : ` ${status.power_uv.toFixed(1)} µV`;
  const least = status.lower_uv ? `, at least ${status.lower_uv.toFixed(1)}` : "";
  const most = status.upper_uv ? `, at most ${status.upper_uv.toFixed(1)}` : "";
  const label = status.blind ? "Blind: the rhythm is hidden" : `Rhythm${power && ", power"}${power}${power && least + most}`;
  setText(panel.querySelector("span"), label);
  const endS = signal.time_s.at(-1) ?? 0;
  const topUv = roundUp(Math.max(largest(signal.signal_uv), 5));
  const plot = new Plot(panel.querySelector("canvas"), [endS - SHOWN_S, endS], [-topUv, topUv]);
  plot.curve(signal.time_s, signal.signal_uv, COLOURS.signal, 0.08);
  for (const onsetS of signal.pulses_s) plot.moment(onsetS, COLOURS.danger);
}

export function showChannels(channels) {
  const columns = Math.ceil(Math.sqrt(channels.length));
  panels(byId("channels"), "trace", channels.length, columns).forEach((panel, index) => {
    const channel = channels[index];
    const label = channel.problem ? `${channel.name}: ${channel.problem}` : channel.name;
    panel.classList.toggle("in-montage", channel.in_montage);
    drawRanges(panel, label, channel.problem, channel, CHANNEL_RANGE_UV);
  });
}

// Draw a trace that comes as the lowest and the highest value of each step.
function drawRanges(panel, label, problem, { low_uv: lowsUv, high_uv: highsUv }, topUv) {
  setText(panel.querySelector("span"), label);
  panel.classList.toggle("bad", problem !== null);
  const plot = new Plot(panel.querySelector("canvas"), [0, lowsUv.length], [-topUv, topUv]);
  plot.band(lowsUv, highsUv, problem ? COLOURS.warning : COLOURS.good);
  return plot;
}
