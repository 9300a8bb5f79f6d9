"""HTML for the workbench's pages and controls. Whatever is not `Markup` is escaped."""

from collections.abc import Iterable, Sequence
from html import escape

from surrokit_widgets.workbench.form import Field

_MOST_NAMED = 4


class Markup(str):
    """HTML that is safe as it is."""


def join(*parts: object) -> Markup:
    """Lists are flattened, and None and False are left out."""
    texts: list[str] = []
    for part in parts:
        if isinstance(part, list):
            texts.append(join(*part))
        elif part is not None and part is not False:
            texts.append(part if isinstance(part, Markup) else escape(str(part)))
    return Markup("".join(texts))


def tag(element: str, *content: object, **attributes: object) -> Markup:
    """`element` is a tag's name and its classes, as in "p.quiet"."""
    name, *classes = filter(None, element.split("."))
    attributes["class"] = " ".join(classes) or None
    written = "".join(
        f' {key.replace("_", "-")}="{"" if value is True else escape(str(value))}"'
        for key, value in attributes.items()
        if value is not None and value is not False
    )
    return Markup(f"<{name}{written}>" + ("" if name == "input" else f"{join(*content)}</{name}>"))


def button(text: str, action: str, style: str = "", **attributes: object) -> Markup:
    return tag(f"button.{style}", text, type="button", data_action=action, **attributes)


def table(head: Sequence[object], rows: Iterable[Sequence[object]]) -> Markup:
    top = tag("thead", tag("tr", [tag("th", cell) for cell in head])) if head else None
    body = [tag("tr", [tag("td", cell) for cell in row]) for row in rows]
    return tag("div.scroll", tag("table", top, tag("tbody", body)))


def list_in_words(texts: Sequence[str]) -> str:
    if len(texts) <= _MOST_NAMED:
        return ", ".join(texts)
    return f"{texts[0]}, {texts[1]}, … {texts[-1]} ({len(texts):,})"


def shown_value(field: Field) -> str:
    if field.kind == "several":
        return list_in_words([field.options[value] for value in field.value])
    if field.kind == "flag":
        return "yes" if field.value else "no"
    return field.options.get(field.value, str(field.value))


def token(value: object) -> str:
    """What stands for an option in the page."""
    return repr(value)


def control(field: Field, error: str | None = None) -> Markup:
    """With its label, its hint, and any message that it can mend."""
    keyword = field.keyword and field.keyword != field.label.lower() and tag("code", field.keyword)
    marks = [keyword or None, field.guessed and tag("span.guess", "guess")]
    inner = _KINDS[field.kind](field)
    title = tag("label", inner, field.label) if field.kind == "flag" else tag("span", field.label)
    message = tag("p.failure", error, role="alert") if error else tag("p.hint", field.hint)
    return tag(
        f"div.field.{field.kind}.{'wrong' if error else ''}",
        tag("div.title", title, marks),
        tag("div.reply", field.kind != "flag" and inner, message),
        data_field=field.name,
        data_key=f"{field.scope} {field.name}",
    )


def text_box(field: Field) -> Markup:
    value = "" if field.is_empty else field.value
    blank = None if field.blank == "none" else field.blank
    return tag("input", type="text", value=value, placeholder=blank, aria_label=field.label)


def tick_box(field: Field) -> Markup:
    return tag("input", type="checkbox", checked=bool(field.value), data_flag=True)


def _select(field: Field) -> Markup:
    is_typed = not field.is_empty and field.value not in field.options
    texts = {**field.options, **({field.value: str(field.value)} if is_typed else {})}
    options = [
        tag("option", text, value=token(value), selected=token(value) == token(field.value))
        for value, text in texts.items()
    ]
    if field.is_empty or not field.required:
        blank = "Choose…" if field.required else f"({field.blank})"
        options.insert(0, tag("option", blank, value="", selected=field.is_empty))
    return tag("select", options, aria_label=field.label)


def _open(field: Field) -> Markup:
    is_file = field.kind == "file"
    prompt = "or type a path" if is_file else "or type"
    typed = tag("input", type="text", placeholder=prompt, aria_label=f"{field.label}: {prompt}")
    chooser = tag("input", type="file", multiple=True, aria_label=f"{field.label}: upload")
    return tag(
        "div.line", _select(field), typed, is_file and tag("label.button", "Upload", chooser)
    )


def _several(field: Field) -> Markup:
    chosen = set(field.value)
    boxes = [
        tag("label", tag("input", type="checkbox", value=token(one), checked=one in chosen), text)
        for one, text in field.options.items()
    ]
    tools = tag(
        "div.line",
        tag("input", type="search", placeholder="Filter", aria_label=f"{field.label}: filter"),
        tag("button", "All", type="button", data_all="add"),
        tag("button", "None", type="button", data_all="remove"),
    )
    summary = shown_value(field) or ("Choose…" if field.required else f"({field.blank})")
    head = tag("summary", summary, aria_label=field.label)
    return tag("details.pick", head, tools, tag("div.boxes", boxes))


def _cards(field: Field) -> Markup:
    cards = [
        tag(
            "button.card",
            tag("b", title),
            tag("span", text),
            type="button",
            role="radio",
            aria_checked=str(title == field.value).lower(),
            value=token(title),
        )
        for title, text in field.options.items()
    ]
    return tag("div.grid", cards, role="radiogroup", aria_label=field.label)


_KINDS = {
    "one": _select,
    "several": _several,
    "cards": _cards,
    "open": _open,
    "file": _open,
    "text": text_box,
    "flag": tick_box,
}
