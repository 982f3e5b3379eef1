"""What is checked before a patient is randomised, as that cannot be undone."""

import re

from caraway.design.fields import Name, Sentence, Strict, fold, narrow

_WORD = r"[^\W\d_](?:['’-]?[^\W\d_])+"
_INITIAL = r"(?<![\w-])[^\W\d_]"
#: Two words, an initial and a word either way round, or a surname such as O'Neil.
NAME = re.compile(
    rf"{_WORD}(?:, *| +){_WORD}|{_INITIAL}(?:\. *| +){_WORD}$|^{_WORD}, *{_INITIAL}\.?$|{_INITIAL}['’]{_WORD}"
)
BIRTH_DATE = re.compile(r"\b\d\d?[./-]\d\d?[./-](19|20)\d\d\b")


class Criterion(Strict):
    name: Name
    """What an enrolment lists in `confirmed`."""
    text: Sentence
    """A statement that must be true of the patient, such as: Written consent has been given."""


def fits(patient_id: str, form: str) -> bool:
    """In the format, A is a letter, 9 a digit, and anything else itself."""
    pattern = "".join({"A": "[a-z]", "9": "[0-9]"}.get(symbol, re.escape(symbol.casefold())) for symbol in form)
    return bool(re.fullmatch(pattern, fold(patient_id)))


def skeleton(patient_id: str) -> str:
    """What ids have in common that differ only by punctuation, leading zeros, or a letter for a 0 or a 1."""
    text = re.sub(r"(?<=\d)[il]", "1", narrow(fold(patient_id)).replace("o", "0"))
    return re.sub(r"(?<!\d)0+(?=\d)|[\W_]", "", text)


def bare_code(code: str) -> str:
    """A kit's code as it is read out: its letters and digits alone."""
    return re.sub(r"[\W_]", "", narrow(fold(code)))


def reads_as(typed: str, code: str) -> bool:
    """With the code's own grouping, or with none. 3-201 is not 32-01, which may be another kit."""
    groups = re.findall(r"[^\W_]+", narrow(fold(typed)))
    return groups in (re.findall(r"[^\W_]+", narrow(fold(code))), [bare_code(code)])


def looks_personal(patient_id: str) -> bool:
    """Like a name, or a date of birth. An id can never be taken out of the ledger."""
    return bool(NAME.search(patient_id) or BIRTH_DATE.search(patient_id))
