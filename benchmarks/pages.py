"""Writing measured tables into the docs, between a pair of markers."""

import sys
from pathlib import Path

DOCS = Path(__file__).parent.parent / "docs"


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def publish(page, sections):
    """Run the sections named on the command line, or all. Each returns the Markdown for the block of its name."""
    known = {section.__name__: section for section in sections}
    for name in sys.argv[1:] or known:
        if name not in known:
            sys.exit(f"The sections are: {', '.join(known)}")
        rewrite(page, known[name])


def rewrite(page, section):
    text = section()
    print(text, end="\n\n", flush=True)
    before, rest = (DOCS / page).read_text().split(start := f"<!-- {section.__name__} -->\n")
    (DOCS / page).write_text(f"{before}{start}{text}\n{rest[rest.index('<!-- end -->') :]}")


def percent(estimate):
    return f"{100 * estimate['mean']:.1f} ({100 * estimate['mc_error']:.1f})"
