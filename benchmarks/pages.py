"""Writing measured tables into the docs, between a pair of markers."""

import sys
from pathlib import Path

DOCS = Path(__file__).parent.parent / "docs"


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def publish(sections):
    """Run the sections named on the command line, or all. Each returns the Markdown for the block of its name."""
    known = {section.__name__: section for section in sections}
    for name in sys.argv[1:] or known:
        if name not in known:
            sys.exit(f"The sections are: {', '.join(known)}")
        rewrite(known[name])


def rewrite(section):
    text = section()
    print(text, end="\n\n", flush=True)
    start = f"<!-- {section.__name__} -->\n"
    pages = [page for page in DOCS.rglob("*.md") if start in page.read_text()]
    if len(pages) != 1:
        sys.exit(f"{start.strip()} must mark one table in the docs, but marks {len(pages)}.")
    before, rest = pages[0].read_text().split(start)
    after = rest[rest.index("<!-- end -->") :]
    pages[0].write_text(f"{before}{start}{text}\n{after}")


def percent(estimate):
    return f"{100 * estimate['mean']:.1f} ({100 * estimate['mc_error']:.1f})"
