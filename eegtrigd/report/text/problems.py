"""What went wrong in a session."""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import compress

import numpy as np

from eegtrigd.outcome.mep_flaw_kinds import Flaw
from eegtrigd.outcome.rejection import Rejection
from eegtrigd.phase.spectrum import MIN_BAND_SHARE
from eegtrigd.record.privacy import without_private_facts
from eegtrigd.report.eeg.rhythms import RhythmFindings
from eegtrigd.report.findings import Findings
from eegtrigd.report.motor.before_and_after import baseline_pairs
from eegtrigd.report.session.trials import column_of, rejected_numbers
from eegtrigd.report.text import verdict
from eegtrigd.report.text.protocol import target_in_words
from eegtrigd.report.text.verdict import explain_hold
from eegtrigd.report.text.wording import counted, number, numbered

# Anything beyond these three limits is listed as a problem.
_NOTABLE_BIAS_DEG = 10
_NOTABLE_LAG_DEG = 5
_NOTABLE_REJECTED_SHARE = 0.2

# The daemon's advice was for that moment. `_delay` gives advice from the whole session instead.
_ADVICE_ON_DELAY = re.compile(r" (Only if it is not, s|S)et delay_ms to [\d.]+\.")
_FEW_CHANNELS = 16  # for an average reference
_HIGHEST_ALPHA_HZ = 14
_LEAST_LAGS = 3  # it takes this many late or early artefacts to call `delay_ms` wrong
_LATEST_DELAYS = 9  # the advised `delay_ms` is the median of this many
_LISTED_TIMES = 10  # of stray stimuli
_REJECTIONS: dict[str, str] = {
    Rejection.NO_STIMULUS: "no stimulus came",
    Rejection.STRAY: "a stimulus came at the wrong time",
    Rejection.REPEATED: "the daemon ran the trial again",
    Rejection.REDONE: "the block was redone",
    Rejection.EXCLUDED: "--exclude says so",
}


def problems(findings: Findings) -> list[str]:
    """Return a message for each problem, and then the warnings that those do not already hold."""
    checks = (
        _interruptions,
        _missing_trials,
        _short_trains,
        _mixed_conditions,
        _order_of_blocks,
        _stimuli,
        _biases,
        _delay,
        _rhythms,
        _muscles,
        _comparisons,
        _teps,
        _coil,
    )
    found = [text for check in checks for text in check(findings)]
    all_text = " ".join(found)
    found += [text for text in dict.fromkeys(findings.warnings) if text not in all_text]
    for folder in findings.folders:
        found = [without_private_facts(text, folder.files) for text in found]
    return found


def _interruptions(findings: Findings) -> Iterator[str]:
    """Yield the stops, kills, incidents and gaps, and the reason if there was no pulse at all."""
    for folder in findings.folders[:-1]:
        how = "stopped" if folder.metadata.ended else "killed"
        end_s = folder.start_s + folder.duration_s
        yield f"The session was {how} at {number(end_s)} s, and resumed."
    if findings.metadata.ended is None:
        yield (
            "The session did not end normally: it was killed, or is still running. "
            "Its last second may be missing."
        )
    times_s: dict[str, list[float]] = {}
    for folder in findings.folders:
        for incident in folder.metadata.incidents:
            times_s.setdefault(incident.message, []).append(folder.start_s + incident.time_s)
    for message, (first_s, *later_s) in times_s.items():
        repeats = f" ({1 + len(later_s)} times)" if later_s else ""
        yield f"At {number(first_s, 1)} s{repeats}: {_ADVICE_ON_DELAY.sub('', message)}"
    if not findings.rows:
        holds = Counter(row.hold for row in findings.timeline).most_common(2)
        shares = "; ".join(
            f"{explain_hold(hold)} ({100 * count / len(findings.timeline):.0f} % of the time)"
            for hold, count in holds
        )
        yield f"There was no pulse. Why: {shares}." if holds else "There was no pulse."
    if findings.gaps:
        yield f"The stream lost samples, or its timing broke, {counted(findings.gaps, 'time')}."


def _missing_trials(findings: Findings) -> Iterator[str]:
    """Yield the skipped blocks, the incomplete conditions and the lapsed cues."""
    outcomes = {run.name: run.outcome for run in findings.metadata.blocks}
    for block in findings.blocks:
        if outcomes.get(block.name) == "skipped":
            done = int(block.counted.sum())
            after = f" after {counted(done, 'trial')}" if done else ""
            yield f"Block “{block.name}” was skipped{after}."
    incomplete = []
    for block in findings.blocks:
        if not block.config.conditions:  # then no number of trials was planned
            continue
        for condition in block.conditions:
            own = findings.frame[condition.members]
            planned_trials = own.planned_trial[own.rejected != Rejection.REDONE].to_numpy()
            # A repeated trial has the same `planned_trial` as its original, so it counts once.
            done = np.unique(planned_trials, equal_nan=False).size
            if (
                condition.settings
                and done < condition.settings.trials
                and outcomes.get(block.name) != "skipped"
            ):
                incomplete.append(f"{condition.label} {done} of {condition.settings.trials}")
    if incomplete:
        yield f"Not all trials were done: {', '.join(incomplete)}."
    lapsed = Counter(cue.hold for folder in findings.folders for cue in folder.metadata.lapsed_cues)
    if lapsed:
        why = "; ".join(f"{explain_hold(hold)} ({count})" for hold, count in lapsed.most_common())
        yield f"{counted(lapsed.total(), 'cue')} lapsed without a trial. Why: {why}."


def _short_trains(findings: Findings) -> Iterator[str]:
    """Yield the trains that ended early, since the dose was then not as planned."""
    for condition in findings.conditions:
        if condition.settings and (train := condition.settings.train):
            trains = [
                one for one in compress(findings.trials, condition.members) if one.first.is_pulse
            ]
            if short := [one.first.trial for one in trains if one.last.train_pulse < train.pulses]:
                pulses = counted(findings.count("pulse", condition), "pulse")
                yield (
                    f"In “{condition.label}”, trains ended before their {train.pulses} pulses: "
                    f"{numbered('trial', short)}. It had {pulses} in all, in "
                    f"{counted(len(trains), 'train')}."
                )


def _mixed_conditions(findings: Findings) -> Iterator[str]:
    """Yield the conditions whose target or intensity changed, since their figures mix both."""
    numbers, given_pct = (column_of(findings.frame, key) for key in ("trial", "intensity_pct_mso"))
    for condition in (one for block in findings.experimental_blocks for one in block.conditions):
        by_target = {target_in_words(key): own for key, own in condition.trials_by_target.items()}
        by_intensity: dict[str, list[int]] = {}
        for index in np.flatnonzero(condition.counted & np.isfinite(given_pct)):
            by_intensity.setdefault(f"{given_pct[index]:g} %", []).append(int(numbers[index]))
        for what, trials_by_value in (("target", by_target), ("intensity", by_intensity)):
            if len(trials_by_value) > 1:
                listed = ", then ".join(
                    f"{value} from trial {own[0]}" for value, own in trials_by_value.items()
                )
                yield (
                    f"The {what} of “{condition.label}” changed: {listed}. Its figures are over "
                    "all of these trials, unless you name some with --exclude."
                )


def _order_of_blocks(findings: Findings) -> Iterator[str]:
    """Yield each block that was redone after a later one, whose trials still count."""
    numbers = column_of(findings.frame, "trial")
    begun = [(one, numbers[one.counted].min()) for one in findings.blocks if one.counted.any()]
    baselines = {block.settings.compare_to for block in findings.blocks}
    for position, (block, first_trial) in enumerate(begun):
        if before := [f"“{one.name}”" for one, at in begun[position + 1 :] if at < first_trial]:
            text = f"Block “{block.name}” was redone after {', '.join(before)}."
            if block.settings.threshold:
                text += " The threshold given here is the new one, which those trials did not use."
            elif block.name in baselines:
                text += " It is still used as the baseline, although it did not come first."
            yield text


def _stimuli(findings: Findings) -> Iterator[str]:
    """Yield failed pulses, rejected trials, stray stimuli and conditions with no artefact."""
    failures = Counter(row.confirmation for row in findings.rows if row.has_failed)
    for outcome, count in failures.items():
        yield f"{counted(count, 'pulse')} ended as “{outcome}”."
    for reason, numbers in rejected_numbers(findings.frame).items():
        if reason != Rejection.HOT_SPOT:  # those trials are not meant to count
            yield f"Rejected, as {_REJECTIONS[reason]}: {numbered('trial', numbers)}."
    strays_s = [folder.start_s + at_s for folder in findings.folders for at_s in folder.strays_s]
    if strays_s:
        times = ", ".join(number(at_s, 1) for at_s in strays_s[:_LISTED_TIMES])
        unlisted = len(strays_s) - _LISTED_TIMES
        more = f", and {unlisted} more" if unlisted > 0 else ""
        yield f"The EEG shows stray stimuli, which no pulse here explains, at {times} s{more}."
    has_artefact = np.isfinite(column_of(findings.frame, "measured_delay_ms"))
    searched = [
        one.stimulated and findings.folders[one.folder_index].recording for one in findings.trials
    ]
    expects_artefact = findings.counted & np.array(searched, bool) & has_artefact.any()
    for condition in findings.conditions:
        own = condition.members
        if (own & expects_artefact).any() and not (own & has_artefact).any():
            yield (
                f"No pulse of “{condition.label}” shows an artefact, though others do. Unless it "
                "is a sham condition, the stimulator may not have fired."
            )


def _about(findings: Findings, rhythm: RhythmFindings) -> str:
    """Return the start of a sentence on one rhythm, which names it if there are several."""
    return f"{rhythm.label}: " if len(findings.rhythms) > 1 else ""


def _biases(findings: Findings) -> Iterator[str]:
    for rhythm in findings.rhythms:
        accuracy = findings.accuracy_by_rhythm[rhythm.label]
        if accuracy and accuracy.bias_interval_deg:
            low_deg, high_deg = accuracy.bias_interval_deg
            excludes_zero = low_deg * high_deg > 0
            if excludes_zero and abs(accuracy.bias_deg) > _NOTABLE_BIAS_DEG:
                side = "late" if accuracy.bias_deg > 0 else "early"
                yield (
                    f"{_about(findings, rhythm)}Pulses came {abs(accuracy.bias_deg):.0f}° {side} "
                    "on average."
                )


def _delay(findings: Findings) -> Iterator[str]:
    """Yield any sign from the artefacts that `delay_ms` was wrong."""
    rates_hz = [folder.recording.rate_hz for folder in findings.folders if folder.recording]
    lags_ms = findings.measured_lags_ms
    # This is at the middle of the highest band.
    per_ms_deg = 0.36 * max(sum(one.settings.band_hz) / 2 for one in findings.rhythms)
    limit_ms = max(_NOTABLE_LAG_DEG / per_ms_deg, 1000 / min(rates_hz, default=1000))
    for side, off_ms in (
        ("after", lags_ms[lags_ms > limit_ms]),
        ("before", lags_ms[lags_ms < -limit_ms]),
    ):
        # A quarter of the trials is enough: if the rig's delay changed during the session, the
        # median of all lags can still look right.
        if off_ms.size >= max(_LEAST_LAGS, lags_ms.size / 4):
            is_most = 2 * off_ms.size > lags_ms.size
            lag_ms = float(np.median(lags_ms if is_most else off_ms))
            delays_ms = column_of(findings.frame, "measured_delay_ms")
            latest_ms = float(np.median(delays_ms[np.isfinite(delays_ms)][-_LATEST_DELAYS:]))
            yield (
                f"The TMS artefact begins {abs(lag_ms):.1f} ms {side} the expected time (in "
                f"{off_ms.size} of {lags_ms.size} trials), so delay_ms was wrong by that much: "
                f"about {number(per_ms_deg * lag_ms, signed=True)}°. The phases here are those at "
                f"which the pulses really landed. "
                + verdict.for_delay(findings, latest_ms, limit_ms)
            )


def _rhythms(findings: Findings) -> Iterator[str]:
    """Yield a warning for each spectrum that shows no rhythm in its band, or a weak one."""
    for rhythm in findings.rhythms:
        spectrum, about = rhythm.eeg.spectrum, _about(findings, rhythm)
        if not spectrum or rhythm.eeg.spectrum_window_s < 1:  # too coarse to show a peak
            continue
        if not spectrum.has_rhythm:
            text = "The spectrum has no clear peak in the band, so its phase may mean little."
            yield about + text
        # The published limit is for the alpha band. Faster rhythms never hold that much.
        elif spectrum.band_share < MIN_BAND_SHARE and rhythm.peak_hz < _HIGHEST_ALPHA_HZ:
            yield (
                f"{about}The band holds {100 * spectrum.band_share:.0f} % of the power. Stefanou "
                f"et al. admit participants above {100 * MIN_BAND_SHARE:.0f} %."
            )


def _muscles(findings: Findings) -> Iterator[str]:
    with_stimulus = np.flatnonzero(findings.counted & findings.frame.stimulated)
    for meps in (muscle.meps for muscle in findings.muscles):
        rejected = Counter(filter(None, (meps.rejections[index] for index in with_stimulus)))
        if rejected.total() > _NOTABLE_REJECTED_SHARE * len(with_stimulus):
            why = ", ".join(f"{reason} {count}" for reason, count in rejected.items())
            share = f"{rejected.total()} of {len(with_stimulus)}"
            yield f"{meps.muscle}: {share} MEPs were rejected ({why})."
        for flaw in Flaw:
            if rejected[flaw] and flaw is not Flaw.NO_SIGNAL:
                count = counted(rejected[flaw], "MEP")
                yield f"{meps.muscle}: {count} could not be measured. {flaw.advice}"
        if meps.why_untimed:
            yield meps.why_untimed


def _comparisons(findings: Findings) -> Iterator[str]:
    """Yield what makes a comparison with a baseline, or with another session's times, doubtful."""
    intensities_pct = column_of(findings.frame, "intensity_pct_mso")
    made = {
        (one.block, one.contrast.first) for one in next(iter(findings.mep_changes.values()), [])
    }
    for pair in baseline_pairs(findings.blocks):
        where = f"“{pair.condition}” of block “{pair.block}”"
        later, earlier = (
            {f"{pct:g}" for pct in intensities_pct[members & findings.counted] if np.isfinite(pct)}
            for members in (pair.members, pair.baseline_members)
        )
        if later and earlier and later != earlier:
            yield (
                f"{where} was given at {' and '.join(sorted(later))} %, and its baseline at "
                f"{' and '.join(sorted(earlier))} %. That alone changes the MEPs."
            )
        if pair.members.any() and (pair.block, pair.condition) not in made:
            yield f"{where} is not compared to “{pair.baseline_block}”, for lack of MEPs."
    for block in (one for one in findings.blocks if one.settings.compare_to):
        paired = [
            one.condition for one in baseline_pairs(findings.blocks) if one.block == block.name
        ]
        alone = [one.name for one in block.conditions if one.name not in paired]
        if alone and len(alone) < len(block.conditions):
            yield f"Block “{block.settings.compare_to}” has no {', '.join(alone)} to compare with."
    for name, kept in findings.kept_times.items():
        if kept.kept < (1 - _NOTABLE_REJECTED_SHARE) * kept.intervals:
            yield (
                f"Block “{name}” missed {kept.intervals - kept.kept} of its {kept.intervals} "
                "intervals, because a gate or the stimulator held the pulse."
            )


def _teps(findings: Findings) -> Iterator[str]:
    if not (teps := findings.teps):
        return
    if teps.dropped_channels:
        yield f"The TEPs leave out flat or noisy channels: {', '.join(teps.dropped_channels)}."
    if len(teps.channels) < _FEW_CHANNELS:
        yield f"An average reference of only {len(teps.channels)} channels distorts the TEPs."
    if names := [one.condition.label for one in teps.conditions if one.holds_the_rhythm]:
        yield (
            f"The rhythm is still in the TEP of {', '.join(names)}: pulses at one phase average to "
            "the rhythm itself, and there are too few catch trials to subtract. Set catch_share."
        )


def _coil(findings: Findings) -> Iterator[str]:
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
