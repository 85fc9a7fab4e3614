"""Rewrite the tables of the docs from the results saved in benchmarks/output/.

A table stands between the lines `<!-- table NAME -->` and `<!-- end -->`.
Saved rows take the place of those with the same first cell, so a table can be measured in parts.
Delete a row from the page to drop it.
"""

import json
import re
from pathlib import Path

from benchmarks import measure

PAGES = [Path(__file__).parent.parent / f"docs/{name}.md" for name in ("benchmarks", "paper")]
TABLE = re.compile(r"^<!-- table ([^\n]+) -->\n((?:(?!<!-- table ).)*?)^<!-- end -->$", re.M | re.S)


def rows_of(table):
    cells = [line[2:-2].split(" | ") for line in table.splitlines() if line.startswith("| ")]
    return [dict(zip(cells[0], row, strict=True)) for row in cells[1:]]


def rewritten(text):
    def table(match):
        name = match[1]
        saved = measure.OUTPUT / f"{name}.json"
        if not saved.exists():
            print(f"{name}: no results, so left as it is")
            return match[0]
        rows = json.loads(saved.read_text())["rows"]
        lines = measure.markdown(measure.merged(rows_of(match[2]), rows))
        # Markdown finds a table only between blank lines.
        return "\n".join([f"<!-- table {name} -->", "", *lines, "", "<!-- end -->"])

    new, n_tables = TABLE.subn(table, text)
    if n_tables != len(re.findall(r"^<!-- table ", text, re.M)):
        raise ValueError("A line `<!-- table NAME -->` has no line `<!-- end -->` after it.")
    return new


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(rewritten(page.read_text()))
