"""Every label that is named exists, once; every result is followed by a check that can fail."""

import re
from collections import Counter

import pytest

from spatialpanel.book import cells, notebooks

LABEL = r"[A-Z][A-Z0-9]+\.\d+[a-z]?"
RESULT = rf"(?:Proposition|Theorem|Lemma|Corollary|Correction) {LABEL}"


def defined(book):
    prose = "\n".join(source for kind, source in book if kind == "markdown")
    equations = [f"({label})" for label in re.findall(rf"\\tag\{{({LABEL})\}}", prose)]
    return equations + re.findall(rf"^\*\*({RESULT})\b", prose, re.MULTILINE)


def missing(book, known):
    text = " ".join(" ".join(source.split()) for _, source in book)
    return sorted(set(re.findall(rf"\({LABEL}\)|{RESULT}\b", text)) - set(known))


def unchecked(book):
    waiting = []
    for kind, source in book:
        if kind == "markdown":
            waiting += re.findall(rf"^\*\*({RESULT})\b", source, re.MULTILINE)
        elif re.search(r"\bassert|\bshow_error\(", source):
            heads = " ".join(re.findall(r"^# Check: (.*)", source, re.MULTILINE))
            waiting = [label for label in waiting if label not in re.findall(RESULT, heads)]
    return waiting


LABELS = Counter(label for name in notebooks() for label in defined(cells(name)))


def test_labels_are_unique():
    assert len(LABELS) > 100 and [label for label, count in LABELS.items() if count > 1] == []


@pytest.mark.parametrize("name", notebooks())
def test_every_label_exists_and_every_result_has_a_check(name):
    assert missing(cells(name), LABELS) == []
    assert unchecked(cells(name)) == []


@pytest.mark.parametrize("name", [x for x in notebooks() if re.match("estimators|games", x)])
def test_exported_code_names_the_equations_it_implements(name):
    exported = "\n".join(x for _, x in cells(name) if re.match(r"# ?\| export", x))
    assert not exported or re.search(LABEL, exported)


def test_the_checker_notices_faults():
    claim = ("markdown", r"**Theorem XX.1 (made up).** $$ a = b \tag{XX.1} $$")
    assert missing([("code", '"""Apply (XX.1) and (XX.2)."""')], defined([claim])) == ["(XX.2)"]
    assert unchecked([claim, ("code", "# Check: Theorem XX.1\nprint(1)")]) == ["Theorem XX.1"]
    assert unchecked([claim, ("code", "# Check: Theorem XX.1\nassert a == b")]) == []
