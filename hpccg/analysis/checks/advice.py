"""The remedies that failed checks offer."""

import json
import math
from dataclasses import dataclass

from hpccg.analysis.observed import Observations


@dataclass(frozen=True)
class AdviceWording:
    """Phrases that name a study's keys, or else speak of a recording and of the command line."""

    recorded: bool
    max_lag: float
    interval: float
    #: The response comes from twins alone, so its effort is counted in runs.
    twins_only: bool
    longest_lag: float
    #: The sections that came as averaged curves.
    curves: list[str]

    @classmethod
    def of(cls, data: Observations, recorded: bool) -> "AdviceWording":
        """Return the phrases that suit these measurements."""
        twins_only, longest = data.response_sections == ["twins"], data.measurements.longest_lag
        max_lag = float(data.time[-1])
        return cls(recorded, max_lag, data.interval, twins_only, longest, data.approximate)

    def more_data(self, section: str, factor: float) -> str:
        """Ask for more samples in a section of the measurements."""
        times = _times(factor)
        if section in self.curves:
            return f"average the curve over {times} times as much data"
        if self.recorded:
            return f"record {times} times as long, or {times} times as many trajectories"
        keys = {
            "driven": "response.steps",
            "pushed": "response.steps",
            "landscape": "correlation.steps",
            "twins": "response.runs" if self.twins_only else "response.steps",
        }
        key = keys.get(section, f"{section.split()[0]}.steps")
        return f"raise {key} by a factor of {times}"

    def longer_lag(self, factor: float) -> str:
        """Ask for curves that reach further."""
        if self.max_lag * factor < 0.95 * self.longest_lag:
            return f"raise {self._lag_key} {_change(self.max_lag, factor)}"
        if self.longest_lag > 1.2 * self.max_lag:
            return f"raise {self._lag_key} from {self.max_lag:.4g} to {self.longest_lag:.4g}"
        longer = (
            "give a curve that is" if "correlation" in self.curves else "record tracks that are"
        )
        return f"the data allow no later lags, so {longer} {_times(factor)} times as long"

    def finer(self, factor: float) -> str:
        """Ask for samples that lie closer together."""
        change = _change(self.interval, 1 / factor)
        if "correlation" in self.curves:
            return f"give a curve whose lags lie closer together: lower their spacing {change}"
        if self.recorded:
            return f"shorten the time between the rows of the recording {change}"
        return f"lower correlation.interval {change}"

    def weaker_drive(self, factor: float) -> str:
        """Ask for a drive of lower intensity."""
        times = _times(factor)
        if self.recorded:
            return f"record with a drive whose variance is {times} times smaller"
        return f"lower response.heating, or response.intensity if it is set, by a factor of {times}"

    def setting(self, key: str, value: object) -> str:
        """Ask for another value of a key of [analysis], or of the option of that name."""
        if self.recorded:
            return f"give --{key.replace('_', '-')} {value}"
        return f"set analysis.{key} = {json.dumps(value)}"

    @property
    def _lag_key(self) -> str:
        return "--max-lag" if self.recorded else "correlation.max_lag"


def _change(old: float, factor: float) -> str:
    new = float(f"{old * factor:.2g}")
    return f"from {old:.4g} to {new:g}"


def _times(factor: float) -> str:
    """Return a factor of at least 2, rounded up to two digits."""
    factor = max(factor, 2.0) if math.isfinite(factor) else 10.0
    unit = 10 ** max(math.floor(math.log10(factor)) - 1, 0)
    return f"{math.ceil(factor / unit) * unit:g}"
