"""What is wrong that does not stop the service as a whole, and that an operator should hear of."""

from collections.abc import Iterator
from typing import NamedTuple

from caraway.mail import outbox
from caraway.store.chains import LEDGER
from caraway.store.damage import first_damaged, is_damaged, known_damage, note_damage
from caraway.store.database import Database
from caraway.store.secrets import trial_ids


class Troubles(NamedTuple):
    #: By trial, the position of the entry at fault.
    damage: dict[str, int]
    mail_waiting: int
    mail_given_up: int

    @classmethod
    def of(cls, database: Database) -> "Troubles":
        with database.connect() as connection:
            mail = outbox.trouble(connection)
            return cls(known_damage(connection), mail.waiting.total(), mail.given_up.total())


def look_for_damage(database: Database) -> dict[str, int]:
    """At the start. Only each ledger's first and last entries are checked, as reading them all could take minutes."""
    with database.connect() as connection:
        ends = [(trial, {1, max(LEDGER.head(connection, trial)[0], 1)}) for trial in trial_ids(connection)]
        found = [
            (trial, position) for trial, both in ends for position in both if is_damaged(connection, trial, position)
        ]
    for trial, position in found:
        note_damage(database, trial, position)
    return Troubles.of(database).damage


def all_damage(database: Database) -> Iterator[tuple[str, int]]:
    """Each damaged trial and its first entry at fault, from every hash of every ledger."""
    with database.connect() as connection:
        trials = trial_ids(connection)
    for trial in trials:
        if position := first_damaged(database, trial):
            note_damage(database, trial, position)
            yield trial, position


def damage_warning(trial: str, position: int) -> str:
    return (
        f"Warning: entry {position} of trial {trial} is damaged. Only emergency unblinding works in that trial. "
        "docs/how-to/deployment.md says how to mend it."
    )
