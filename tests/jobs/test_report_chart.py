"""The chart that the reports share."""

import re

import numpy as np
import pytest

from lshindex.jobs.report.page import Bin, binned, template


def totals(bins):
    chart = template("report/parts.html").module.chart(bins, "matched", "Would match")
    return re.findall(r'class="tick"><span>[^<]*</span><span>([^<]*)', chart)


def test_thresholds_with_nearly_the_same_total_can_be_told_apart():
    bins = binned(np.array([0.32] * 7 + [0.9] * 1003), np.array([0.12] * 9 + [0.22] * 15), 0.3, floor=0.1, width=0.05)
    assert totals(bins)[:4] == ["1,034", "1,025", "1,010", "1,003"]


@pytest.mark.parametrize(
    ("count", "shown"), [(99_999, "99,999"), (123_456, "123k"), (999_999, "1M"), (1_234_567, "1.235M")]
)
def test_a_large_total_fits_in_six_characters(count, shown):
    assert totals([Bin(1.0, 1.0, count, True, False, count)]) == [shown]
