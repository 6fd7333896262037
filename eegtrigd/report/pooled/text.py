"""What the pooled report says in words."""

from collections.abc import Iterator
from itertools import combinations

from eegtrigd import __version__
from eegtrigd.report.pooled.statistics import PooledStudy
from eegtrigd.report.statistics.contrasts import LEAST_TRIALS
from eegtrigd.report.text.verdict import describe_contrast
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
    )


def results(study: PooledStudy) -> list[str]:
    """Return the sentence on the first muscle's main contrast, if there is one."""
    if not study.muscles or not study.main_pair:
        return []
    muscle, effects = next(iter(study.muscles.items()))
    contrast = effects.contrasts.get(study.main_pair)
    if contrast is None:
        return []
    return [f"{muscle}: {describe_contrast(contrast, counted(contrast.counts[0], 'participant'))}"]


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
    if (dry := [one.name for one in sessions if not one.stimulated]) and len(dry) < len(sessions):
        yield f"These sent no pulse, and are pooled with sessions that did: {', '.join(dry)}."
    for one, other in combinations(sessions, 2):
        has_same_meps = one.mep_frame.log_mep.equals(other.mep_frame.log_mep)
        if one.accuracy and one.accuracy == other.accuracy and has_same_meps:
            yield f"{one.name} and {other.name} have the same figures. Is one a copy?"
    for muscle, effects in study.muscles.items():
        counts = [study.log_means(muscle, condition).trials for condition in effects.means]
        lacking = [
            person.name
            for person in study.participants
            if not all(trials[person.name] for trials in counts)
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
    if any(effects.modulations for effects in study.muscles.values()):
        sentences.append(
            "Each participant's log amplitude was regressed on the cosine and sine of phase, and "
            "the mean of the two slopes was tested against zero by Hotelling's T²."
        )
    return " ".join(sentences)
