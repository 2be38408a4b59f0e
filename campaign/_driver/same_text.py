"""Whether a template or a command with new placeholders comes out as it did without them.

A folder has only the old text's digest. So the new placeholders are filled in each way that the
old text could have had, until one gives that digest.
"""

import hashlib
import itertools
import re
from collections.abc import Callable, Iterator

from campaign._driver.simulator import Simulator, file_label, setting_digest
from campaign._plan.space import Columns
from campaign._simulate.command import PLACEHOLDER, Template, value_text
from campaign._spec.reading import Spec

_MAX_TRIES, _MAX_CHARACTERS = 20_000, 100_000_000

Digest = Callable[[list[str]], str]


def texts_as_before(
    spec: Spec, simulator: Simulator, digests: dict[str, str], old: Columns, new: Columns
) -> list[str]:
    """The labels of the changed texts that still have their `digests` at the old points.

    `old` has the values that the runs were given there, and `new` those of the new names.
    """
    return [
        label
        for label, texts, digest in _texts(spec, simulator)
        if digests.get(label) not in (None, simulator.fingerprints[label])
        and digests[label] in map(digest, _earlier_forms(texts, old, new))
    ]


def _texts(spec: Spec, simulator: Simulator) -> Iterator[tuple[str, list[str], Digest]]:
    section = spec.sections.simulator
    again = section.restart and section.restart.command
    for key, command in {"command": section.command, "restart.command": again}.items():
        if isinstance(command, str):
            yield f"[simulator] {key}", [command], lambda texts: setting_digest(texts[0])
        elif command:
            yield f"[simulator] {key}", command, setting_digest
    for path in simulator.spec.templates.values():
        template = Template(path)
        yield file_label(spec, path), [template.text], _file_digest(template)


def _file_digest(template: Template) -> Digest:
    return lambda texts: hashlib.sha256(template.encoded(texts[0])).hexdigest()


def _earlier_forms(texts: list[str], old: Columns, new: Columns) -> Iterator[list[str]]:
    found = {m[0]: m for text in texts for m in PLACEHOLDER.finditer(text) if m[1] in new}
    ways = itertools.product(*(_stand_ins(match, old, new) for match in found.values()))
    tries = min(_MAX_TRIES, 1 + _MAX_CHARACTERS // (1 + sum(map(len, texts))))
    for way in itertools.islice(ways, tries):
        yield _replaced(texts, dict(zip(found, way, strict=True)))


def _replaced(texts: list[str], stand_ins: dict[str, str]) -> list[str]:
    return [PLACEHOLDER.sub(lambda m: stand_ins.get(m[0], m[0]), text) for text in texts]


def _stand_ins(match: re.Match[str], old: Columns, new: Columns) -> list[str]:
    """What may have stood in a placeholder's place: its one value, or a name with its values."""
    name, values = match[1], new[match[1]].tolist()
    texts = [match[0].replace(name, other, 1) for other in old if old[other].tolist() == values]
    if len(set(values)) == 1:
        texts.append(value_text(match, {name: values[0]}))
        if not match[2] and not isinstance(values[0], str | bool):
            texts += _spellings(values[0])
    return list(dict.fromkeys(texts))


def _spellings(number: float) -> list[str]:
    """The usual ways to write exactly this number, such as 2, 2.00 and 2e0."""
    texts = [repr(number), f"{number:.0f}.", *(f"{number:.{n}f}" for n in range(10))]
    for decimals in range(7):
        text = f"{number:.{decimals}e}"
        short = re.sub(r"e\+?(-?)0?(?=\d)", r"e\1", text)
        texts += [text, short, text.upper(), short.upper()]
    return [text for text in texts if float(text) == number]
