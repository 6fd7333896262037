// Shows how the latest block is going: its spots, its hunt, or its conditions.

import { COLOURS, Plot, byId, element, microvolts, setText } from "./drawing.js";

const MOST_SPOTS = 6;
const ROWS_AT_FULL_SIZE = 6; // a longer table is set in smaller type
const CONDITION_COLOURS = ["#5cc8ff", "#ffa94d", "#4fdc8b", "#f783d0", "#ffe066", "#b197fc"];

export function showResults(status, results) {
  // A long name is cut, so that the result after it is not.
  const block = results.block === null ? "" : `${results.block.replace(/(.{10}).{2,}/u, "$1…")}: `;
  let shown = { title: status.block_kind === "rest" ? "Rest: nothing fires" : "No results yet" };
  byId("results-plot").hidden = !(results.hunt || (results.conditions.length && !status.blind));
  if (results.spots.length) {
    shown = spots(block, results.spots);
  } else if (results.hunt) {
    shown = hunt(block, results.hunt);
  } else if (results.conditions.length) {
    shown = conditions(block, results.conditions, status);
  } else if (results.block !== null && results.block !== status.block) {
    shown.title = `${block}done`;
  }
  setText(byId("results-title"), shown.title);
  setText(byId("results-note"), shown.note ?? "");
  const rows = shown.rows ?? [];
  byId("results-table").replaceChildren(...rows);
  byId("results-table").style.setProperty("--scale", Math.min(1, (ROWS_AT_FULL_SIZE + 1) / rows.length));
  shown.draw?.(byId("results-plot")); // only now is the room for the plot known
}

function row(tag, cells) {
  const made = document.createElement("tr");
  made.append(...cells.map((text) => element(tag, text)));
  return made;
}

function spots(block, all) {
  // The present spot is always listed, even if it is not among the best.
  const current = all.filter((spot, index) => spot.is_current && index >= MOST_SPOTS).slice(0, 1);
  const rows = [...all.slice(0, MOST_SPOTS - current.length), ...current].map((spot) => {
    const intensity = spot.intensity_pct_mso ? `${spot.intensity_pct_mso} %` : "";
    const mean = spot.count ? microvolts(spot.mean_mep_uv) : "–";
    const made = row("td", [`Spot ${spot.spot}`, intensity, spot.count, mean]);
    made.classList.toggle("current", spot.is_current);
    return made;
  });
  const head = row("th", ["", "Intensity", "MEPs", "Mean"]);
  return { title: `${block}spots, best first`, rows: [head, ...rows] };
}

function hunt(block, { pulses, intensities_pct_mso: triedPct, hits, ...found }) {
  const [lowPct, highPct] = found.interval_pct_mso ?? [];
  const isOver = hits.length >= pulses;
  let title = `${block}no threshold${isOver ? "" : " yet"}`;
  if (found.threshold_pct_mso) {
    title = `${block}${found.threshold_pct_mso.toFixed(1)} % (${lowPct} to ${highPct})`;
  }
  const draw = (canvas) => {
    const levelsPct = [...triedPct, ...(found.interval_pct_mso ?? []), ...(hits.length ? [] : [50])];
    const bottomPct = 5 * Math.floor(Math.min(...levelsPct) / 5) - 5;
    const topPct = 5 * Math.ceil(Math.max(...levelsPct) / 5) + 5;
    const leftEnd = -0.12 * pulses; // room for the labels
    const plot = new Plot(canvas, [leftEnd, pulses + 1], [bottomPct, topPct]);
    if (found.threshold_pct_mso) {
      plot.box([0, pulses + 1], [lowPct, highPct], COLOURS.signal, 0.25);
      plot.level(found.threshold_pct_mso, COLOURS.signal);
    }
    plot.curve(triedPct.map((_, index) => index + 1), triedPct, COLOURS.faint, 0.08);
    triedPct.forEach((pct, index) => {
      plot.dot(index + 1, pct, hits[index] ? COLOURS.good : COLOURS.text, 0.25, !hits[index]);
    });
    plot.label(`${topPct} %`, leftEnd, topPct, "left", "top");
    plot.label(`${bottomPct} %`, leftEnd, bottomPct, "left", "bottom");
  };
  const note = `${hits.length} of ${pulses} pulses. Filled: a hit. Shaded: 95 % interval.`;
  return { title, note, draw };
}

function conditions(block, all, status) {
  const colourOf = (index) => CONDITION_COLOURS[index % CONDITION_COLOURS.length];
  const rows = all.map((condition, index) => {
    const mean = condition.mean_mep_uv === null ? "–" : Math.round(condition.mean_mep_uv);
    const made = row("td", [condition.name ?? "All trials", condition.trials, mean]);
    made.style.color = colourOf(index);
    return made;
  });
  const head = row("th", ["", "Trials", "MEP, µV"]);
  head.firstChild.style.width = "42%";
  if (status.blind) return { title: `${block}blind`, rows: [head, ...rows] };

  // 0 degrees is at the right, and the phase turns anticlockwise.
  const draw = (canvas) => {
    const aspect = canvas.clientWidth / canvas.clientHeight;
    const [width, height] = aspect > 1 ? [1.1 * aspect, 1.1] : [1.1, 1.1 / aspect];
    const plot = new Plot(canvas, [-width, width], [-height, height]);
    const at = (deg, radius) => [Math.cos, Math.sin].map((f) => radius * f((deg * Math.PI) / 180));
    const arc = (fromDeg, toDeg, colour, widthRem) => {
      const points = Array.from({ length: 61 }, (_, n) => at(fromDeg + (n * (toDeg - fromDeg)) / 60, 1));
      plot.curve(points.map(([x]) => x), points.map(([, y]) => y), colour, widthRem);
    };
    arc(0, 360, COLOURS.faint, 0.06);
    plot.label("0°", 0.9, 0.1, "right", "bottom");
    plot.label("90°", 0, 0.9, "center", "top");
    all.forEach((condition, index) => {
      const error = status.live_errors[condition.rhythm];
      const phasesDeg = condition.estimated_phases_deg;
      // Later pulses lie further out.
      phasesDeg.forEach((deg, n) => {
        plot.dot(...at(deg, 0.2 + (0.65 * (n + 1)) / phasesDeg.length), colourOf(index), 0.13);
      });
      if (error && condition.target_phase_deg !== null) {
        const centreDeg = condition.target_phase_deg + error.bias_deg;
        arc(centreDeg - error.sd_deg, centreDeg + error.sd_deg, colourOf(index), 0.3);
      }
    });
  };
  const errors = [...new Set(all.map(({ rhythm }) => status.live_errors[rhythm]))].filter(Boolean);
  const inWords = ({ bias_deg, sd_deg }) => `, ${Math.round(bias_deg)}° ± ${Math.round(sd_deg)}°`;
  const size = errors.length === 1 ? inWords(errors[0]) : "";
  const measured = errors.length ? ` Arcs: the measured phase error${size}.` : "";
  const note = `Dots: each pulse's forecast phase.${measured}`;
  return { title: `${block}phases and mean MEPs`, rows: [head, ...rows], note, draw };
}
