"""Setting the clock of a service in this process."""

from datetime import UTC, datetime, timedelta
from unittest import mock


def clock_off_by(**offset):
    """It goes on running, so many `days` or `hours` from the true time."""

    class Shifted(datetime):
        @classmethod
        def now(cls, zone=None):
            return datetime.now(zone) + timedelta(**offset)

    return mock.patch("caraway.ledger.entry.datetime", Shifted)


def clock_on(day, time="12:00"):
    return clock_off_by(seconds=(datetime.fromisoformat(f"{day}T{time}Z") - datetime.now(UTC)).total_seconds())


def in_days(days):
    return (datetime.now(UTC) + timedelta(days)).date().isoformat()
