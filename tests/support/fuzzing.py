"""Spoiling good input a little, which gets further than input made from nothing."""

import os
from copy import deepcopy

from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st

EXAMPLES = int(os.environ.get("CARAWAY_TEST_FUZZ_EXAMPLES", "10"))
ODD_TEXTS = [
    *("", " ", "0", "1", "2", "-99", "1,5", "1e999", "NA", "yes", "=1", '"', "\n", "\0", "ß", "²", "９", "\u202e"),
    *("9" * 400, "x" * 501, "0000-00", "13/2099", "01/02/2020", "2020-02-30", "0001-01-01", "9999-12-31 23:59-23:59"),
]
ODD_VALUES = [None, True, 0, -1, 0.5, 1e308, 5e-324, 10**400, [], [[]], [None], {}, {"": {}}, "\ud800", *ODD_TEXTS]


def fuzzed(times=1):
    """Without shrinking, as an example changes what the next one meets."""
    return settings(max_examples=EXAMPLES * times, suppress_health_check=list(HealthCheck), phases=[Phase.generate])


def _places(value):
    for key in value if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ():
        yield value, key
        yield from _places(value[key])


def spoilt_json(random, original, words=()):
    """With one or two parts dropped, replaced or renamed. `words` are those that mean something elsewhere in it."""
    root = [deepcopy(original)]
    for _ in range(random.randint(1, 2)):
        holder, key = random.choice(list(_places(root)))
        change = random.choice(["replace", "replace", "drop", "rename"])
        if change == "replace" or holder is root:
            holder[key] = deepcopy(random.choice(random.choice([ODD_VALUES, words or ODD_VALUES])))
        elif change == "rename" and isinstance(holder, dict):
            names = [each for each in random.choice([ODD_VALUES, words or ODD_VALUES]) if isinstance(each, str)]
            holder[random.choice(names)] = holder.pop(key)
        else:
            del holder[key]
    return root[0]


def spoilt_table(random, text):
    """A table with no quoted cells, with up to three of its cells, rows or columns changed."""
    rows = [line.split(",") for line in text.splitlines()]
    for _ in range(random.randint(1, 3)):
        row, column = random.choice(rows), random.randrange(len(rows[0]))
        change = random.choice(["odd", "odd", "odd", "move", "move", "repeat", "drop", "end"])
        if change == "odd":
            row[column] = random.choice(ODD_TEXTS)
        elif change == "move":
            row[column] = random.choice(rows)[random.choice([column, random.randrange(len(row))])]
        elif change == "repeat":
            rows.append(list(row))
        elif change == "drop" and len(row) > 1:
            rows = [each[:column] + each[column + 1 :] for each in rows]
        else:
            del rows[rows.index(row) + 1 :]
    return "".join(",".join(row) + "\n" for row in rows)


#: Hypothesis gives only the seed. Its own choices favour the first of a list: the header, or the whole document.
randoms = st.randoms(use_true_random=True)
