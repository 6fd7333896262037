"""One EMG channel through a session: when each stimulus shows in it, and what it then did."""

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
from eegtrigd.outcome.mep import FOLLOW_S, UNSOUND, Mep, context_s, measure_mep, rest_before
from eegtrigd.outcome.mep_flaws import Flaw
from eegtrigd.outcome.signals import Signal, TimedPulse, find_in, write_s

_LONGEST_LAG_S = 0.15  # of a second stream, beyond the delay that the config gives
_SAME_LAG_S = 0.003
_BEFORE_NEXT_S = 0.002  # an amplifier's filters spread the next artefact backwards
_RECENT_TRIALS = 9
_FLAWS_TO_WARN, _UNTIMED_TO_WARN = 2, 3


class Stimulus(NamedTuple):
    """A pulse, and when it landed."""

    pulse: TimedPulse
    delay_s: float  # from its write to its stamp in the EEG


class Response(NamedTuple):
    mep: Mep
    clean_uv: Floats = np.zeros(0)
    stimulus_at: float = 0  # a fractional row of `clean_uv`


class Muscle:
    """Give it the trials in their order, since each is timed with the help of earlier ones."""

    def __init__(self, name: str, signals: Sequence[Signal]) -> None:
        self.name = name
        self._stream, self._column = find_in(signals, name)
        self._signal = signals[self._stream]
        self.rate_hz = self._signal.rate_hz
        # By trial: how much later than the EEG's its artefact came, or NaN if it had none.
        self._lags_s: dict[int, float] = {}
        self._began_with_response: dict[int, bool] = {}
        self._flaws: dict[int, Flaw | None] = {}
        self._answered_lag_s = math.nan  # the latest at which an MEP followed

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

        With `may_wait`, return None until all the samples that matter have come.
        """
        response = self._measure(config, first, last, following, may_wait)
        if response:
            self._flaws[first.pulse.trial] = response.mep.flaw
        return response

    def warning(self, config: Config) -> str | None:
        """Say what has spoilt the latest trials, and what would mend it."""
        flaws = Counter(filter(None, list(self._flaws.values())[-_RECENT_TRIALS:]))
        for flaw, count in flaws.most_common(1):
            if count >= _FLAWS_TO_WARN:
                return f"MEPs of {self.name} cannot be measured, and do not count. {flaw.advice}"
        return self.why_untimed(config)

    def why_untimed(self, config: Config) -> str | None:
        has_artefacts = sum(map(math.isfinite, self._lags_s.values())) > len(self._flaws) / 2
        if (
            self._awaits_a_lag(config)
            and len(self._flaws) >= _UNTIMED_TO_WARN
            and not has_artefacts
        ):
            return (
                f"The EMG of {self.name} shows no stimulus artefact, so its MEPs are timed by the "
                "EEG's amplifier. Set aux_stream.delay_ms to how much later its own is, or to 0."
            )
        return None

    def _awaits_a_lag(self, config: Config) -> bool:
        """Is it in a second stream whose delay only an artefact can tell?"""
        is_given = config.aux_stream is not None and config.aux_stream.delay_ms is not None
        return self._stream != MAIN and not is_given

    def _given_lag_s(self, config: Config) -> float:
        aux = config.aux_stream if self._stream != MAIN else None
        return (aux.delay_ms or 0) / 1000 if aux else 0.0

    def _measure(
        self,
        config: Config,
        first: Stimulus,
        last: Stimulus,
        following: TimedPulse | None,
        may_wait: bool,
    ) -> Response | None:
        emg, rate_hz, given_s = config.emg, self.rate_hz, self._given_lag_s(config)
        first_s, last_s = (
            write_s(each.pulse, self._stream) + each.delay_s for each in (first, last)
        )
        if not (emg and math.isfinite(first_s + last_s)):
            return Response(UNSOUND)
        # Its artefact may come sooner than the EEG's, but not before the write.
        earliest_s = first_s + min(-first.delay_s, given_s, 0)
        span_s = emg.mep_window_ms[1] / 1000 + FOLLOW_S
        search_s = max(given_s, 0) + (span_s if self._stream == MAIN else _LONGEST_LAG_S)
        start = math.floor((earliest_s - context_s(emg)) * rate_hz)
        stop = math.ceil((last_s + search_s + span_s) * rate_hz) + 2
        emg_uv = self._signal.read(start, stop, [self._column])[:, 0]

        def row_at(time_s: float) -> float:
            return time_s * rate_hz - start

        searched = round(row_at(first_s + search_s))
        event, own_at = self._first_event(config, emg_uv[:searched], row_at(earliest_s))
        is_searched = emg_uv.size >= min(event + emg_artefact.LOOK_S * rate_hz, searched)
        if may_wait and not is_searched:
            return None
        if is_searched:
            self._lags_s[first.pulse.trial] = (own_at - row_at(first_s)) / rate_hz
            self._began_with_response[first.pulse.trial] = event < math.inf and math.isnan(own_at)
        lag_s = self._lag_s(first.pulse.trial, given_s)
        if not is_searched and self._awaits_a_lag(config):
            return Response(UNSOUND)
        if lag_s is None:
            return Response(UNSOUND._replace(flaw=Flaw.MISTIMED))
        first_at, at = row_at(first_s + lag_s), row_at(last_s + lag_s)
        if following:
            apart_s = write_s(following, self._stream) - write_s(last.pulse, self._stream)
            span_s = min(span_s, apart_s - _BEFORE_NEXT_S)
        end = math.ceil(at + span_s * rate_hz) + 1
        if may_wait and emg_uv.size < end:
            return None
        if self._signal.has_gap(start + math.floor(first_at), start + end):
            return Response(UNSOUND)
        mep, clean_uv = measure_mep(emg_uv[:end], rate_hz, at, emg, config.mains_hz, first_at)
        if math.isfinite(mep.latency_ms):
            self._answered_lag_s = lag_s
        # Against a delay that is known, what lies in the MEP's window may be the MEP itself.
        may_be_mep = emg.mep_window_ms[0] <= 1000 * (lag_s - given_s) <= emg.mep_window_ms[1]
        is_proven = abs(lag_s - self._answered_lag_s) <= _SAME_LAG_S
        if may_be_mep and not (is_proven or self._awaits_a_lag(config)):
            return Response(UNSOUND._replace(flaw=Flaw.MISTIMED))
        return Response(mep, clean_uv, at)

    def _first_event(self, config: Config, emg_uv: Floats, from_row: float) -> tuple[float, float]:
        """Return its row (infinite if there is none), and the artefact's (NaN if it is none)."""
        if rest := rest_before(emg_uv, self.rate_hz, from_row, hold_s=0):
            clean_uv = emg_uv - baseline_uv(emg_uv, rest, self.rate_hz, config.mains_hz)
            if (event := emg_artefact.first_event_row(clean_uv, rest, self.rate_hz)) is not None:
                return event, emg_artefact.artefact_row(clean_uv, event, self.rate_hz)
        return math.inf, math.nan

    def _lag_s(self, trial: int, given_s: float) -> float | None:
        """Return how much later than in the EEG that trial is in this channel; None if in doubt.

        A brief MEP can pass for an artefact, so a lag counts only if other trials show it too.
        """
        own_s = self._lags_s.get(trial, math.nan)
        if abs(own_s - given_s) <= _SAME_LAG_S:
            return given_s
        earlier = [other for other in self._lags_s if other < trial]
        later = [other for other in self._lags_s if other > trial]
        others = earlier[-_RECENT_TRIALS:] or later[:2]  # the first has only hindsight
        others_s = [self._lags_s[other] for other in others]
        seen_s = list(filter(math.isfinite, others_s))
        if math.isfinite(own_s):
            agrees = [abs(own_s - lag_s) <= _SAME_LAG_S for lag_s in others_s]
            if any(agrees) and (2 * sum(agrees) >= len(agrees) or all(agrees[-2:])):
                return own_s
            responses = sum(self._began_with_response[other] for other in others)
            return given_s if responses > len(seen_s) + 1 else None
        is_usual = seen_s and 2 * len(seen_s) >= len(others_s)
        if not is_usual or abs(median(seen_s) - given_s) <= _SAME_LAG_S:
            return given_s
        return median(seen_s) if len(seen_s) > 1 else None
