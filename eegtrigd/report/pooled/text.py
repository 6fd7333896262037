"""What the pooled report says in words."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

from eegtrigd import __version__
from eegtrigd.report.pooled.designs import differing_designs
from eegtrigd.report.pooled.statistics import PooledStudy
from eegtrigd.report.statistics.contrasts import LEAST_TRIALS
from eegtrigd.report.text.verdict import MOST_SENTENCES, describe_contrast, describe_minutes
from eegtrigd.report.text.wording import counted, interval, number


def headline(study: PooledStudy) -> str:
    """Return the page's first sentences: the size of the study, and its mean accuracy."""
    trials = sum(session.trials for session in study.sessions)
    people, sessions = len(study.participants), len(study.sessions)
    opening = f"{counted(people, 'participant')}, {counted(sessions, 'session')}, "
    opening += f"{counted(trials, 'trial')}."
    if sessions == 1:
        return f"{opening} {study.sessions[0].verdict}"
    sd, bias = study.accuracy["sd_deg"], study.accuracy["bias_deg"]
    if not sd.count:
        return opening
    limits = f" (95 % CI {interval(sd.interval, 1)})" if sd.interval else ""
    return (
        f"{opening} Over {counted(sd.count, 'participant')}, the mean bias was "
        f"{number(bias.mean, 1, signed=True)}° and the mean circular SD {sd.mean:.1f}°{limits}."
        + (" The real spread is wider." if _understated(study) else "")
    )


def _understated(study: PooledStudy) -> list[str]:
    """Return the sessions whose estimated phases lack the estimate's own error."""
    return [one.name for one in study.sessions if one.accuracy and "understated" in one.basis]


def results(study: PooledStudy) -> list[str]:
    """Return the first muscle's changes from baseline and main contrast, and the thresholds."""
    return [*_changes(study), *_main_effect(study), *_thresholds(study)]


def _changes(study: PooledStudy) -> Iterator[str]:
    """Yield the differences between arms, or else the changes of the only arm."""
    changes, muscle = study.changes, next(iter(study.muscles), "")
    sentences = []
    has_conditions = changes.frame.condition.nunique() > 1
    for between in (one for one in changes.between_arms if one.muscle == muscle):
        contrast = between.contrast
        where = f"{between.block}: {between.condition}" if has_conditions else between.block
        people = counted(contrast.counts[0], "participant")
        if not between.is_paired:
            people = "{} and {} participants".format(*contrast.counts)
        sentences.append(
            f"{muscle}, “{where}”, relative to baseline: {describe_contrast(contrast, people)}"
        )
    for one in [] if sentences else changes.within_arms:
        if one.muscle == muscle and one.contrast:
            later = f"{one.block}: {one.condition}" if has_conditions else one.block
            named = replace(one.contrast, first=later, second=one.baseline_block)
            arm = f", arm “{one.arm}”" if len(changes.arms) > 1 else ""
            when = describe_minutes(one.minutes, one.minutes_after)
            people = counted(one.participants, "participant")
            sentences.append(f"{muscle}{arm}{when}: {describe_contrast(named, people)}")
    yield from sentences[:MOST_SENTENCES]
    if more := len(sentences[MOST_SENTENCES:]):
        yield f"The tables under “Before and after” have {counted(more, 'more comparison')}."


def _main_effect(study: PooledStudy) -> Iterator[str]:
    """Yield the main contrast, for each arm by itself if the study has several."""
    by_arm = {f", arm “{arm}”": own for arm, own in study.by_arm.items()}
    for arm, own in (by_arm or {"": study}).items():
        if own.muscles and own.main_pair:
            muscle, effects = next(iter(own.muscles.items()))
            if contrast := effects.contrasts.get(own.main_pair):
                people = counted(contrast.counts[0], "participant")
                yield f"{muscle}{arm}: {describe_contrast(contrast, people)}"


def _thresholds(study: PooledStudy) -> Iterator[str]:
    for block, mean in study.thresholds_pct_mso.items():
        limits = f"95 % CI {interval(mean.interval, 1)}; " if mean.interval else ""
        yield (
            f"The mean motor threshold in block “{block}” was {mean.mean:.1f} % of the maximum "
            f"output ({limits}{counted(mean.count, 'participant')})."
        )


def problems(study: PooledStudy) -> Iterator[str]:
    """Yield what went wrong in the sessions, and what makes pooling them doubtful."""
    sessions = study.sessions
    if len(sessions) == 1:
        yield from sessions[0].problems
        return
    if troubled := [f"{one.name} ({len(one.problems)})" for one in sessions if one.problems]:
        yield f"These sessions' own pages list problems: {', '.join(troubled)}."
    if len(bases := {one.basis for one in sessions if one.accuracy}) > 1:
        yield f"The mean accuracy mixes kinds of phase: {'; '.join(sorted(bases))}."
    if understated := _understated(study):
        yield (
            "The circular SD is too small and the accuracy too high, since these have too little "
            f"clean EEG to judge the estimate of the phase: {', '.join(understated)}."
        )
    yield from differing_designs({one.name: one.designs for one in sessions})
    if study.by_arm and not study.changes.arms:
        yield (
            f"The tables mix the arms {', '.join(study.by_arm)}. For the tables of one arm, pool "
            "its sessions alone."
        )
    if (dry := [one.name for one in sessions if not one.stimulated]) and len(dry) < len(sessions):
        yield f"These sent no pulse, and are pooled with sessions that did: {', '.join(dry)}."
    for one, other in combinations(sessions, 2):
        has_same_meps = one.mep_frame.log_mep.equals(other.mep_frame.log_mep)
        if one.accuracy and one.accuracy == other.accuracy and has_same_meps:
            yield f"{one.name} and {other.name} have the same figures. Is one a copy?"
    if study.changes.arms and (without := [one.name for one in sessions if one.changes.empty]):
        yield f"These have no change from baseline to pool: {', '.join(without)}."
    for muscle, effects in study.muscles.items():
        counts = {key: study.log_means(muscle, key).trials for key in effects.means}
        lacking = [
            person.name
            for person in study.participants
            if not all(
                trials[person.name]
                for key, trials in counts.items()
                # The arms of a study differ in their conditions.
                if len(study.changes.arms) < 2 or any(key in one.aims for one in person.sessions)
            )
        ]
        if lacking:
            yield (
                f"{muscle}: these have under {LEAST_TRIALS} MEPs in some condition, and are left "
                f"out of its tests: {', '.join(lacking)}."
            )


def methods(study: PooledStudy) -> str:
    sentences = [
        f"Sessions were pooled by eegtrigd {__version__}, with the participant as the unit. Means "
        "are over participants, with Student's 95 % intervals."
    ]
    if len(study.participants) < len(study.sessions):
        sentences.append("A participant's sessions were averaged first.")
    if any(effects.contrasts for effects in study.muscles.values()):
        sentences.append(
            "Conditions were compared by paired t-tests on each participant's mean log MEP "
            "amplitude, with Holm's adjustment for the number of pairs in each muscle."
        )
    if study.changes.arms:
        sentences.append(
            "Changes from baseline are log ratios of MEPs within each session, tested against zero "
            "in each arm by a t-test. Arms were compared by a paired t-test where most "
            "participants were in both, and otherwise by Welch's. Holm's method adjusts each of "
            "the two families in each muscle."
        )
    if any(effects.modulations for effects in study.muscles.values()):
        sentences.append(
            "Each participant's log amplitude was regressed on the cosine and sine of phase, and "
            "the mean of the two slopes was tested against zero by Hotelling's T²."
        )
    return " ".join(sentences)
