"""Version 1 of the methods, which release 0.1.0 used. It is kept only so that its looks verify."""

from typing import Any

import numpy as np

from caraway.design.hypotheses import LookSeries
from caraway.report.analysis import Analysis
from caraway.report.effects import standardise
from caraway.report.looks import Assessment, Method
from caraway.report.schedule import RecordedLook
from caraway.stats.inference.score import compare_arms
from caraway.stats.inference.statistics import Evidence, Findings


class Method1(Method):
    """It trusts the model, and uses every control, concurrent or not. Its sandwich has another floor."""

    number = 1
    statistics = ("score", "wald")
    evidence = Evidence

    def findings(self, analysis: Analysis, series: LookSeries) -> Findings:
        effect = standardise(analysis).difference()
        if analysis.design.monitoring.statistic == "wald":
            return Findings(effect.z, effect.estimate)
        everyone = analysis.cohort.seen_with(chance=np.ones_like(analysis.cohort.chance))
        z = compare_arms(analysis.model, everyone, series.questions, analysis.fit, by_follow_up=False)
        return Findings(z, effect.estimate)

    def record(self, look: Assessment) -> RecordedLook:
        return look.essentials()

    def checked_in_report(self, analysis: Analysis) -> dict[str, Any]:
        """Nothing, as its reports had no design-based comparisons."""
        return {}
