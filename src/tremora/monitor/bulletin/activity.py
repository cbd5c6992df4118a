"""What each station did, minute by minute, for the alert rules."""

import numpy as np
import pandas as pd

from tremora.monitor.plan import Plan
from tremora.monitor.segment import Segment

MINUTE_S = 60


class Activity:
    """Sums over a site's segments: `blocks` with data, their `rsam`, and the station's `solo` rises."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self._parts: list[pd.DataFrame] = []

    def feed(self, segment: Segment) -> None:
        station, block = np.nonzero(~np.isnan(segment.rsam))
        columns = {
            "minute": ((segment.first + block + 0.5) * self.plan.block_s // MINUTE_S).astype(int),
            "station": np.array(segment.stations, object)[station],
            "blocks": 1,
            "rsam": segment.rsam[station, block].astype(float),
            "solo": np.nan_to_num(segment.solo[station, block]),
        }
        if len(block):
            self._parts.append(pd.DataFrame(columns).groupby(["minute", "station"]).sum())

    def table(self) -> pd.DataFrame:
        """Return the sums, indexed by the minute's number and the station."""
        if len(self._parts) > 1:
            self._parts = [pd.concat(self._parts).groupby(["minute", "station"]).sum()]
        return self._parts[0] if self._parts else pd.DataFrame()
