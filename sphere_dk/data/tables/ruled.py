"""Fixed-width tables whose columns are marked by a rule of dashes below the header."""

import re

_RULE = re.compile(r"^ *-{2,}(?: +-{2,})+ *$", re.MULTILINE)
# Characters within which the rule must come.
_HEAD = 20_000


def with_tabs(text: str) -> str:
    """Such a table with tabs between its cells, which may be empty or hold spaces; any other text as it is."""
    rule = _RULE.search(text, 0, _HEAD)
    if not rule or not rule.start() or "\t" in text:
        return text
    start = text.rfind("\n", 0, rule.start() - 1) + 1
    lines = text[start:].split("\n")
    gaps = [found.start() for found in re.finditer("(?<=-) +(?=-)", rule[0])]
    if any(line[gap : gap + 1].strip() for line in lines for gap in gaps):
        return text
    spans = list(zip([0, *gaps], [*gaps, None], strict=True))
    return text[:start] + "\n".join("\t".join(line[a:b].strip() for a, b in spans) for line in lines)
