"""Turn the pages' TeX into MathML while the site is built, so that it needs no script to show."""

import re
from typing import Any

from latex2mathml.converter import convert

_CODE_OR_MATHS = re.compile(r"(```.*?```|`[^`\n]*`)|\$\$(.+?)\$\$|\$([^$\n]+)\$", re.DOTALL)


def on_page_markdown(markdown: str, **_: Any) -> str:
    def rendered(found: re.Match[str]) -> str:
        code, block, inline = found.groups()
        return code or convert(block or inline, display="block" if block else "inline")

    return _CODE_OR_MATHS.sub(rendered, markdown)
