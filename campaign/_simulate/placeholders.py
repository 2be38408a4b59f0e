"""Fill `{{ name }}` and `{{ name:12.5E }}` into templates and commands."""

import codecs
import re
import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from campaign._spec.names import NAME

PLACEHOLDER = re.compile(rf"\{{\{{[ \t]*({NAME})[ \t]*(?::([^{{}}\n]*?))?[ \t]*\}}\}}")


def value_text(match: re.Match[str], values: Mapping[str, Any]) -> str:
    value = values[match[1]]
    return format(value, match[2]) if match[2] else str(value)


def fill(text: str, values: Mapping[str, Any]) -> str:
    return PLACEHOLDER.sub(lambda match: value_text(match, values), text)


class Template:
    """A file in which every byte but the placeholders stays as it is."""

    def __init__(self, path: Path) -> None:
        content = path.read_bytes()
        marks = {codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}
        wide = marks.get(content[:2]) if len(content) % 2 == 0 else None
        self._codec = (wide, "surrogatepass") if wide else ("utf-8", "surrogateescape")
        self.text = content.decode(*self._codec)
        self.executable = bool(path.stat().st_mode & 0o100)

    def render(self, values: Mapping[str, Any]) -> bytes:
        return fill(self.text, values).encode(*self._codec)


def fill_shell(command: str, values: Mapping[str, Any]) -> str:
    """Fill a shell command. Values with special characters go through variables, which the shell
    never reads as code, wherever the placeholder stands."""
    assignments: list[str] = []

    def word(match: re.Match[str]) -> str:
        text = value_text(match, values)
        if shlex.quote(text) == text:
            return text
        variable = f"campaign_{len(assignments) + 1}"
        assignments.append(f"{variable}={shlex.quote(text)}; ")
        forms = {"'": "'\"${%s}\"'", '"': "${%s}"}
        return forms.get(_open_quote(command[: match.start()]), '"${%s}"') % variable

    filled = PLACEHOLDER.sub(word, command)
    return "".join(assignments) + filled


def _open_quote(prefix: str) -> str:
    """The quote, or the `$(`, inside which this start of a command ends."""
    stack = [""]
    for token in re.findall(r"""\\'|\\.|\$\(|['")]""", prefix, re.DOTALL):
        inside = stack[-1]
        if inside == "'":
            if token.endswith("'"):  # a backslash escapes nothing here
                stack.pop()
        elif (inside, token) in (('"', '"'), ("$(", ")")):
            stack.pop()
        elif token in ('"', "$(") or (token == "'" and inside != '"'):
            stack.append(token)
    return stack[-1]
