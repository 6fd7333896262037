// Shows what is always on the screen: the state, the dose, why it is not firing, and warnings.

import { byId, element, setText } from "./drawing.js";

// While armed, the reason changes faster than anyone can read. The commonest recent one is shown.
const RECENT_FRAMES = 10;
let recentReasons = [];

export function showSilence(cause) {
  document.body.classList.add("silent");
  byId("state").className = "silent";
  setText(byId("state"), "no answer");
  setText(byId("silence-cause"), cause);
  recentReasons = [];
}

export function showStatus(status) {
  document.body.classList.remove("silent");
  byId("state").className = status.state;
  setText(byId("state"), status.state);
  showDose(status);
  showReason(status);
  showProgress(status);
  showWarnings(status);
}

// Return the block's intensities in words, each moved by so many points.
export function dosesText(status, byPct = 0) {
  const levels = [...new Set(Object.values(status.doses))].filter(Boolean).sort((a, b) => a - b);
  return levels.length ? `${levels.map((level) => level + byPct).join(", ")} %` : "";
}

function showDose(status) {
  const pct = status.dial_to_pct_mso ?? status.next_intensity_pct_mso;
  byId("dose").classList.toggle("to-dial", status.dial_to_pct_mso !== null);
  setText(byId("dose-label"), status.dial_to_pct_mso ? "Dial" : "Next pulse");
  setText(byId("dose-value"), pct ? `${pct} %` : "–");
}

function showReason(status) {
  recentReasons = status.state === "armed" ? recentReasons.slice(1 - RECENT_FRAMES) : [];
  recentReasons.push(status.reason);
  const count = (reason) => recentReasons.filter((other) => other === reason).length;
  let reason = recentReasons.reduce((best, each) => (count(each) >= count(best) ? each : best));
  if (status.dial_to_pct_mso) {
    reason = `Dial ${status.dial_to_pct_mso} % on the stimulator, then press the pedal.`;
  } else if (status.state === "armed" && status.on_cue && status.hold === "no_trial") {
    reason = "Waiting for the pedal, or another cue.";
  } else if (status.state === "disarmed" && status.why_cannot_arm) {
    reason = status.why_cannot_arm;
  }
  const isBlocked = status.state === "disarmed" && status.why_cannot_arm && !status.wait_left_s;
  const isUrgent = status.state === "fault" || status.dial_to_pct_mso !== null || !!isBlocked;
  byId("reason").classList.toggle("urgent", isUrgent);
  setText(byId("reason"), reason.charAt(0).toUpperCase() + reason.slice(1));
}

function showProgress(status) {
  const wholeSession = status.total_trials ? status.trials / status.total_trials : null;
  const share = status.calibration_progress ?? (status.block ? status.block_progress : wholeSession);
  byId("block-progress").hidden = share === null;
  byId("block-progress").value = share ?? 0;
  setText(byId("block-name"), status.block === null ? "" : `Block ${status.block}`);
  const counts = [`${status.pulses} of at most ${status.max_pulses} pulses`];
  if (status.block_trials_left) counts.unshift(`${status.block_trials_left} trials left`);
  if (status.coil_temperature_c !== null) counts.push(`coil ${status.coil_temperature_c} °C`);
  for (const [gate, isOpen] of Object.entries(status.external_gates)) {
    counts.push(`gate ${gate} ${isOpen ? "open" : "closed"}`);
  }
  setText(byId("counts"), counts.join(" · "));
}

function showWarnings(status) {
  // The daemon puts the warning of an enabled stimulator first. Otherwise the newest matters most.
  const warnings = [...status.warnings].reverse();
  if (status.stimulator_may_be_enabled) warnings.unshift(warnings.pop());
  setText(byId("warning"), warnings[0] ?? "");
  const [button, list] = [byId("more-warnings"), byId("all-warnings")];
  button.hidden = !warnings.length;
  list.hidden ||= !warnings.length;
  button.setAttribute("aria-pressed", !list.hidden);
  setText(button, warnings.length === 1 ? "1 warning" : `${warnings.length} warnings`);
  if (list.textContent !== warnings.join("")) {
    list.replaceChildren(...warnings.map((warning) => element("p", warning)));
  }
}
