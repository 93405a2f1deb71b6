"""Reads XML into a tree of elements with line numbers. Entities are refused, never expanded."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from xml.parsers import expat

from twinpath.sdk.errors import InputError
from twinpath_common.files.text import first_character

MAX_DEPTH = 100


@dataclass(slots=True)
class Element:
    tag: str
    """In lower case, without its namespace."""
    attributes: dict[str, str]
    line: int
    text: str = ""
    children: list["Element"] = field(default_factory=list)

    def all(self, tag: str) -> Iterator["Element"]:
        """The elements of this name, at any depth."""
        for child in self.children:
            if child.tag == tag:
                yield child
            yield from child.all(tag)

    def text_of(self, tag: str) -> str | None:
        return next((element.text.strip() for element in self.all(tag)), None)

    def need(self, name: str) -> str:
        """Return an attribute, or else a child's text. Raises `InputError` if there is neither."""
        value = self.attributes.get(name.lower()) or self.text_of(name.lower())
        if not value:
            raise InputError(f"line {self.line}: a <{self.tag}> has no {name}")
        return value


def is_xml(text: str) -> bool:
    return first_character(text) == "<"


def parse_xml(text: str) -> Element:
    parser = expat.ParserCreate()
    parser.buffer_text = True
    skipped = text[: len(text) - len(text.lstrip())].count("\n")
    stack = [Element("", {}, 0)]

    def start(tag: str, attributes: dict[str, str]) -> None:
        plain = {name.lower(): value for name, value in attributes.items()}
        element = Element(tag.rpartition(":")[2].lower(), plain, parser.CurrentLineNumber + skipped)
        if len(stack) > MAX_DEPTH:
            raise InputError(f"line {element.line}: its elements are nested more than {MAX_DEPTH} deep")
        stack[-1].children.append(element)
        stack.append(element)

    def add_text(data: str) -> None:
        if not stack[-1].children:
            stack[-1].text += data

    def refuse_entity(name: str, *details: object) -> None:
        line = parser.CurrentLineNumber + skipped
        raise InputError(
            f"line {line}: it has the XML entity {name!r}, and entities are not expanded; write its text out"
        )

    parser.StartElementHandler, parser.EndElementHandler = start, lambda tag: stack.pop()
    parser.CharacterDataHandler = add_text
    parser.EntityDeclHandler = parser.SkippedEntityHandler = refuse_entity
    try:
        parser.Parse(text.lstrip(), True)
    except expat.ExpatError as error:
        raise InputError(
            f"line {error.lineno + skipped}: it is not valid XML: {expat.ErrorString(error.code)}"
        ) from None
    return stack[0].children[0]
