"""Rewrite the tables of docs/benchmarks.md from the results saved in benchmarks/output/.

A table stands between the lines `<!-- table NAME -->` and `<!-- end -->`.
One that has no saved results is left as it is.
"""

import json
import re
from pathlib import Path

from benchmarks import measure

PAGE = Path(__file__).parent.parent / "docs/benchmarks.md"
TABLE = re.compile(r"^<!-- table ([^\n]+) -->\n((?:(?!<!-- table ).)*?)^<!-- end -->$", re.M | re.S)


def rewritten(text):
    def table(match):
        name = match[1]
        saved = measure.OUTPUT / f"{name}.json"
        if not saved.exists():
            print(f"{name}: no results, so left as it is")
            return match[0]
        lines = measure.markdown(json.loads(saved.read_text())["rows"])
        # Markdown finds a table only between blank lines.
        return "\n".join([f"<!-- table {name} -->", "", *lines, "", "<!-- end -->"])

    new, n_tables = TABLE.subn(table, text)
    if n_tables != len(re.findall(r"^<!-- table ", text, re.M)):
        raise ValueError("A line `<!-- table NAME -->` has no line `<!-- end -->` after it.")
    return new


if __name__ == "__main__":
    PAGE.write_text(rewritten(PAGE.read_text()))
