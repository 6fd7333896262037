"""Measures the MEPs of one EMG channel through a session.

The EMG may come through an amplifier with a delay of its own. Its "lag" is how much later a
stimulus shows in this channel than in the EEG. The lag comes from the channel's own artefacts where
several trials agree, and otherwise from the config.
"""

import math
from collections import Counter
from collections.abc import Sequence
from statistics import median
from typing import NamedTuple

import numpy as np

from eegtrigd.compiled.kernels import Floats
from eegtrigd.config.schema import Config
from eegtrigd.engine.state import MAIN
from eegtrigd.outcome import emg_artefact
from eegtrigd.outcome.emg_cleaning import baseline_uv
from eegtrigd.outcome.mep import FOLLOW_S, NO_SIGNAL_MEP, Mep, context_s, measure_mep, rest_before
from eegtrigd.outcome.mep_flaw_kinds import Flaw
from eegtrigd.outcome.signal_interface import Signal, TimedPulse, find_in, trigger_time_s

_LONGEST_LAG_S = 0.15  # how far past the config's lag an artefact is sought in a second stream
_SAME_LAG_S = 0.003  # two lags agree if they are this close
_BEFORE_NEXT_S = 0.002  # an amplifier's filters spread the next artefact backwards
_RECENT_TRIALS = 9  # how many trials a lag and a warning go by
_FLAWS_TO_WARN = 2  # this many recent flaws of one kind give a warning
_UNTIMED_TO_WARN = 3  # trials needed before a lack of artefacts gives a warning


class Stimulus(NamedTuple):
    """A pulse, and when it landed."""

    pulse: TimedPulse
    delay_s: float  # from its write to its stamp in the EEG


class Response(NamedTuple):
    """An MEP, with the cleaned EMG that it was measured in."""

    mep: Mep
    clean_uv: Floats = np.zeros(0)
    stimulus_at: float = 0  # a fractional row of `clean_uv`


class Muscle:
    """Times and measures the MEPs in one EMG channel, and warns of their flaws.

    Give it the trials in their order, since each is timed with the help of earlier ones.
    """

    def __init__(self, name: str, signals: Sequence[Signal]) -> None:
        self.name = name
        self._stream, self._column = find_in(signals, name)
        self._signal = signals[self._stream]
        self.rate_hz = self._signal.rate_hz
        # By trial: the lag of its artefact, or NaN if it had none.
        self._lags_s: dict[int, float] = {}
        # By trial: whether the first event in the channel was something other than an artefact.
        self._began_with_response: dict[int, bool] = {}
        self._flaws: dict[int, Flaw | None] = {}
        self._lag_with_mep_s = math.nan  # the lag of the latest trial that showed an MEP

    def measure(
        self,
        config: Config,
        first: Stimulus,
        last: Stimulus,
        following: TimedPulse | None = None,
        *,
        may_wait: bool = False,
    ) -> Response | None:
        """Measure the response to `last`, of a trial that began with `first`.

        The response is cut off before the `following` pulse.
        With `may_wait`, return None until all the samples that matter have come.
        """
        response = self._measure(config, first, last, following, may_wait)
        if response:
            self._flaws[first.pulse.trial] = response.mep.flaw
        return response

    def warning(self, config: Config) -> str | None:
        """Say why recent MEPs cannot be measured or timed, and what the operator can do."""
        flaws = Counter(filter(None, list(self._flaws.values())[-_RECENT_TRIALS:]))
        if flaws:
            flaw, count = flaws.most_common(1)[0]
            if count >= _FLAWS_TO_WARN:
                return f"MEPs of {self.name} cannot be measured, and do not count. {flaw.advice}"
        return self.why_untimed(config)

    def why_untimed(self, config: Config) -> str | None:
        """Return a warning if neither the config nor the artefacts give this channel's lag."""
        has_artefacts = sum(map(math.isfinite, self._lags_s.values())) > len(self._flaws) / 2
        if (
            self._needs_measured_lag(config)
            and len(self._flaws) >= _UNTIMED_TO_WARN
            and not has_artefacts
        ):
            return (
                f"The EMG of {self.name} shows no stimulus artefact, so its MEPs are timed by the "
                "EEG's amplifier. Set aux_stream.delay_ms to how much later its own is, or to 0."
            )
        return None

    def _needs_measured_lag(self, config: Config) -> bool:
        """Return whether the channel is in a second stream whose lag the config does not give."""
        is_given = config.aux_stream is not None and config.aux_stream.delay_ms is not None
        return self._stream != MAIN and not is_given

    def _given_lag_s(self, config: Config) -> float:
        """Return the lag according to the config, or 0 if it gives none."""
        if self._stream == MAIN or config.aux_stream is None:
            return 0.0
        return (config.aux_stream.delay_ms or 0) / 1000

    def _measure(
        self,
        config: Config,
        first: Stimulus,
        last: Stimulus,
        following: TimedPulse | None,
        may_wait: bool,
    ) -> Response | None:
        emg, rate_hz = config.emg, self.rate_hz
        given_lag_s = self._given_lag_s(config)
        first_s, last_s = (
            trigger_time_s(each.pulse, self._stream) + each.delay_s for each in (first, last)
        )
        if not (emg and math.isfinite(first_s + last_s)):
            return Response(NO_SIGNAL_MEP)
        # The EMG's artefact may come sooner than the EEG's, but not before the write.
        earliest_s = first_s + min(-first.delay_s, given_lag_s, 0)
        span_s = emg.mep_window_ms[1] / 1000 + FOLLOW_S
        search_s = max(given_lag_s, 0) + (span_s if self._stream == MAIN else _LONGEST_LAG_S)
        start = math.floor((earliest_s - context_s(emg)) * rate_hz)
        stop = math.ceil((last_s + search_s + span_s) * rate_hz) + 2
        emg_uv = self._signal.read(start, stop, [self._column])[:, 0]

        def row_at(time_s: float) -> float:
            return time_s * rate_hz - start

        search_stop = round(row_at(first_s + search_s))
        event, artefact_at = self._first_event(config, emg_uv[:search_stop], row_at(earliest_s))
        rows_needed = min(event + emg_artefact.CLASSIFY_S * rate_hz, search_stop)
        is_search_complete = emg_uv.size >= rows_needed
        if may_wait and not is_search_complete:
            return None
        if is_search_complete:
            self._lags_s[first.pulse.trial] = (artefact_at - row_at(first_s)) / rate_hz
            has_event = event < math.inf
            self._began_with_response[first.pulse.trial] = has_event and math.isnan(artefact_at)
        lag_s = self._lag_s(first.pulse.trial, given_lag_s)
        if not is_search_complete and self._needs_measured_lag(config):
            return Response(NO_SIGNAL_MEP)
        if lag_s is None:
            return Response(NO_SIGNAL_MEP._replace(flaw=Flaw.MISTIMED))
        first_at, at = row_at(first_s + lag_s), row_at(last_s + lag_s)
        if following:
            apart_s = trigger_time_s(following, self._stream) - trigger_time_s(
                last.pulse, self._stream
            )
            span_s = min(span_s, apart_s - _BEFORE_NEXT_S)
        end = math.ceil(at + span_s * rate_hz) + 1
        if may_wait and emg_uv.size < end:
            return None
        if self._signal.has_gap(start + math.floor(first_at), start + end):
            return Response(NO_SIGNAL_MEP)
        mep, clean_uv = measure_mep(emg_uv[:end], rate_hz, at, emg, config.mains_hz, first_at)
        if math.isfinite(mep.latency_ms):
            self._lag_with_mep_s = lag_s
        # If the lag is known, an "artefact" in the MEP's window may be the MEP itself. It is
        # believed only once an MEP has followed an artefact at that lag.
        may_be_mep = emg.mep_window_ms[0] <= 1000 * (lag_s - given_lag_s) <= emg.mep_window_ms[1]
        had_mep_at_lag = abs(lag_s - self._lag_with_mep_s) <= _SAME_LAG_S
        if may_be_mep and not (had_mep_at_lag or self._needs_measured_lag(config)):
            return Response(NO_SIGNAL_MEP._replace(flaw=Flaw.MISTIMED))
        return Response(mep, clean_uv, at)

    def _first_event(self, config: Config, emg_uv: Floats, from_row: float) -> tuple[float, float]:
        """Return the row of the first event, and the row at which its artefact begins.

        The first is infinite if there is no event, and the second is NaN if it is no artefact.
        """
        if rest := rest_before(emg_uv, self.rate_hz, from_row, hold_s=0):
            clean_uv = emg_uv - baseline_uv(emg_uv, rest, self.rate_hz, config.mains_hz)
            if (event := emg_artefact.first_event_row(clean_uv, rest, self.rate_hz)) is not None:
                return event, emg_artefact.artefact_row(clean_uv, event, self.rate_hz)
        return math.inf, math.nan

    def _lag_s(self, trial: int, given_lag_s: float) -> float | None:
        """Return the lag to time that trial by, or None if it is in doubt.

        A brief MEP can pass for an artefact, so a lag counts only if other trials show it too.
        """
        own_lag_s = self._lags_s.get(trial, math.nan)
        if abs(own_lag_s - given_lag_s) <= _SAME_LAG_S:
            return given_lag_s
        earlier = [other for other in self._lags_s if other < trial]
        later = [other for other in self._lags_s if other > trial]
        others = earlier[-_RECENT_TRIALS:] or later[:2]  # the first trial has only later ones
        other_lags_s = [self._lags_s[other] for other in others]
        measured_lags_s = list(filter(math.isfinite, other_lags_s))
        if math.isfinite(own_lag_s):
            agrees = [abs(own_lag_s - lag_s) <= _SAME_LAG_S for lag_s in other_lags_s]
            # Half of the other trials must agree, or else the last two.
            if any(agrees) and (2 * sum(agrees) >= len(agrees) or all(agrees[-2:])):
                return own_lag_s
            # If the channel usually begins with a response, this "artefact" was probably one too.
            responses = sum(self._began_with_response[other] for other in others)
            return given_lag_s if responses > len(measured_lags_s) + 1 else None
        # This trial shows no artefact, so go by the others if at least half of them do.
        others_show_it = bool(measured_lags_s) and 2 * len(measured_lags_s) >= len(other_lags_s)
        if not others_show_it or abs(median(measured_lags_s) - given_lag_s) <= _SAME_LAG_S:
            return given_lag_s
        return median(measured_lags_s) if len(measured_lags_s) > 1 else None
