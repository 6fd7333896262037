"""What went wrong in a session."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from eegtrigd.outcome.mep_flaws import Flaw
from eegtrigd.outcome.rejection import Rejection
from eegtrigd.phase.spectrum import MIN_BAND_SHARE
from eegtrigd.report.findings import Findings
from eegtrigd.report.session.trials import column_of, rejected_numbers
from eegtrigd.report.text import verdict
from eegtrigd.report.text.verdict import explain_hold
from eegtrigd.report.text.wording import counted, number, numbered

_NOTABLE_BIAS_DEG = 10
_NOTABLE_LAG_DEG = 5
_NOTABLE_REJECTED_SHARE = 0.2
_LEAST_LAGS = 3
_LISTED_TIMES = 10
_REJECTIONS: dict[str, str] = {
    Rejection.NO_STIMULUS: "no stimulus came",
    Rejection.STRAY: "a stimulus came at the wrong time",
    Rejection.REPEATED: "the daemon ran the trial again",
    Rejection.REDONE: "the block was redone",
    Rejection.EXCLUDED: "--exclude says so",
}


def problems(findings: Findings) -> list[str]:
    parts = (_the_run, _the_plan, _stimuli, _the_aim, _the_signal, _muscles, _the_coil)
    found = [text for part in parts for text in part(findings)]
    said = " ".join(found)
    return found + [text for text in dict.fromkeys(findings.warnings) if text not in said]


def _the_run(findings: Findings) -> Iterator[str]:
    for part in findings.parts[:-1]:
        how = "stopped" if part.metadata.ended else "killed"
        yield f"The session was {how} at {number(part.start_s + part.duration_s)} s, and resumed."
    if findings.metadata.ended is None:
        yield (
            "The session did not end normally: it was killed, or is still running. "
            "Its last second may be missing."
        )
    times_s: dict[str, list[float]] = {}
    for part in findings.parts:
        for incident in part.metadata.incidents:
            times_s.setdefault(incident.message, []).append(part.start_s + incident.time_s)
    for message, (first_s, *later_s) in times_s.items():
        repeats = f" ({1 + len(later_s)} times)" * bool(later_s)
        yield f"At {number(first_s, 1)} s{repeats}: {message}"
    if not findings.rows:
        holds = Counter(row.hold for row in findings.timeline).most_common(2)
        shares = "; ".join(
            f"{explain_hold(hold)} ({100 * count / len(findings.timeline):.0f} % of the time)"
            for hold, count in holds
        )
        yield f"There was no pulse. Why: {shares}." if holds else "There was no pulse."
    if findings.gaps:
        yield f"The stream lost samples, or its timing broke, {counted(findings.gaps, 'time')}."


def _the_plan(findings: Findings) -> Iterator[str]:
    outcomes = {run.name: run.outcome for run in findings.metadata.blocks}
    yield from (f"Block “{name}” was skipped." for name in outcomes if outcomes[name] == "skipped")
    short = []
    for stage in findings.stages:
        for group in stage.groups if stage.config.conditions else []:
            own = findings.frame[group.members]
            places = own.planned_trial[own.rejected != Rejection.REDONE].to_numpy()
            done = np.unique(places, equal_nan=False).size  # a repeat has its original's place
            if group.plan and done < group.plan.trials and outcomes.get(stage.name) != "skipped":
                short.append(f"{group.label} {done} of {group.plan.trials}")
    if short:
        yield f"Not all trials were done: {', '.join(short)}."
    if lapsed := Counter(cue.hold for part in findings.parts for cue in part.metadata.lapsed_cues):
        why = "; ".join(f"{explain_hold(hold)} ({count})" for hold, count in lapsed.most_common())
        yield f"{counted(lapsed.total(), 'cue')} lapsed without a trial. Why: {why}."


def _stimuli(findings: Findings) -> Iterator[str]:
    failures = Counter(row.confirmation for row in findings.rows if row.has_failed)
    for outcome, count in failures.items():
        yield f"{counted(count, 'pulse')} ended as “{outcome}”."
    for reason, numbers in rejected_numbers(findings.frame).items():
        yield f"Rejected, as {_REJECTIONS[reason]}: {numbered('trial', numbers)}."
    if strays_s := [part.start_s + at_s for part in findings.parts for at_s in part.strays_s]:
        times = ", ".join(number(at_s, 1) for at_s in strays_s[:_LISTED_TIMES])
        more = f", and {len(strays_s) - _LISTED_TIMES} more" * (len(strays_s) > _LISTED_TIMES)
        yield f"The EEG shows stray stimuli, which no pulse here explains, at {times} s{more}."
    seen = np.isfinite(column_of(findings.frame, "measured_delay_ms"))
    searched = [one.stimulated and findings.parts[one.folder].recording for one in findings.trials]
    taken = findings.counted & np.array(searched, bool) & seen.any()
    for group in findings.groups:
        if (group.members & taken).any() and not (group.members & seen).any():
            yield (
                f"No pulse of “{group.label}” shows an artefact, though others do. Unless it is "
                "a sham condition, the stimulator may not have fired."
            )


def _the_aim(findings: Findings) -> Iterator[str]:
    accuracy = findings.accuracy
    low_deg, high_deg = (accuracy and accuracy.bias_interval_deg) or (0, 0)
    if accuracy and low_deg * high_deg > 0 and abs(accuracy.bias_deg) > _NOTABLE_BIAS_DEG:
        side = "late" if accuracy.bias_deg > 0 else "early"
        yield f"Pulses came {abs(accuracy.bias_deg):.0f}° {side} on average."
    rates_hz = [part.recording.rate_hz for part in findings.parts if part.recording]
    lags_ms, per_ms_deg = findings.measured_lags_ms, 0.36 * sum(findings.config.band_hz) / 2
    limit_ms = max(_NOTABLE_LAG_DEG / per_ms_deg, 1000 / min(rates_hz, default=1000))
    for side, off_ms in (
        ("after", lags_ms[lags_ms > limit_ms]),
        ("before", lags_ms[lags_ms < -limit_ms]),
    ):
        # The rig's delay may have changed on the way, so the median of all can be right.
        if off_ms.size >= max(_LEAST_LAGS, lags_ms.size / 4):
            is_most = 2 * off_ms.size > lags_ms.size
            lag_ms = float(np.median(lags_ms if is_most else off_ms))
            delays_ms = column_of(findings.frame, "measured_delay_ms")
            latest_ms = float(np.median(delays_ms[np.isfinite(delays_ms)][-2 * _LEAST_LAGS - 3 :]))
            yield (
                f"The TMS artefact begins {abs(lag_ms):.1f} ms {side} the stated onsets (in "
                f"{off_ms.size} of {lags_ms.size} trials), so delay_ms was wrong by that much: "
                f"about {number(per_ms_deg * lag_ms, signed=True)}°. The phases here are those at "
                f"which the pulses really landed. {verdict.for_delay(findings, latest_ms)}"
            )


def _the_signal(findings: Findings) -> Iterator[str]:
    spectrum = findings.eeg.spectrum
    if findings.eeg.spectrum_window_s < 1:  # too coarse to judge a peak by
        return
    if spectrum and not spectrum.has_rhythm:
        yield "The spectrum has no clear peak in the band, so its phase may mean little."
    elif spectrum and spectrum.band_share < MIN_BAND_SHARE:
        yield (
            f"The band holds {100 * spectrum.band_share:.0f} % of the power. Stefanou et al. "
            f"admit participants above {100 * MIN_BAND_SHARE:.0f} %."
        )


def _muscles(findings: Findings) -> Iterator[str]:
    taken = np.flatnonzero(findings.counted & findings.frame.stimulated)
    for meps in (muscle.meps for muscle in findings.muscles):
        rejected = Counter(filter(None, (meps.rejections[index] for index in taken)))
        if rejected.total() > _NOTABLE_REJECTED_SHARE * len(taken):
            why = ", ".join(f"{reason} {count}" for reason, count in rejected.items())
            yield f"{meps.muscle}: {rejected.total()} of {len(taken)} MEPs were rejected ({why})."
        for flaw in Flaw:
            if rejected[flaw] and flaw is not Flaw.NO_SIGNAL:
                count = counted(rejected[flaw], "MEP")
                yield f"{meps.muscle}: {count} could not be measured. {flaw.advice}"
        if meps.why_untimed:
            yield meps.why_untimed


def _the_coil(findings: Findings) -> Iterator[str]:
    coil = findings.coil
    if coil is None:
        return
    stimulated = findings.frame.stimulated.to_numpy() & findings.counted
    if findings.map_grid and (count := int((stimulated & np.isnan(coil.positions_mm[:, 0])).sum())):
        yield f"The maps leave out {counted(count, 'trial')} with no coil position."
    if far := column_of(findings.frame, "trial")[stimulated & coil.far].astype(int).tolist():
        yield (
            f"The coil was far from its target in {numbered('trial', far)}. Such trials count "
            "unless you name them with --exclude."
        )
