"""Print docs/case-file.md, from the settings themselves."""

from collections.abc import Iterator
from typing import Any, get_args

from pydantic.fields import FieldInfo

from hpc_wxctl.case.case import Case
from hpc_wxctl.case.section import Section

INTRODUCTION = """\
# Case-file reference

<!-- Made by scripts/case_reference.py; edit the settings' descriptions instead. -->

This page lists every key of a case file. The [glossary](glossary.md) explains the terms.

A case file is TOML. Paths are relative to it, and `${NAME}` in a path is that environment
variable. Keys and choices may be in any letter case, and an unknown key is an error. `[guide]`
has the keys of any `[model]`.
"""


def sections_in(annotation: Any) -> list[type[Section]]:
    inner = [section for part in get_args(annotation) for section in sections_in(part)]
    is_class = not get_args(annotation) and isinstance(annotation, type)
    return [annotation] if is_class and issubclass(annotation, Section) else inner


def default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    value = field.default
    if isinstance(value, bool):
        return f"`{str(value).lower()}`"
    if isinstance(value, int | float):
        return f"`{value:g}`"
    return f'`"{value}"`' if isinstance(value, str) else ""


def is_list(annotation: Any) -> bool:
    return annotation is ... or any(map(is_list, get_args(annotation)))


def _same_keys(one: type[Section], other: type[Section]) -> bool:
    """Whether two kinds of model differ in nothing but `kind`."""
    keys = [{n: each.description for n, each in s.model_fields.items()} for s in (one, other)]
    return all(each.pop("kind", None) for each in keys) and keys[0] == keys[1]


def _repeated(section: type[Section], shown: dict[type[Section], str]) -> list[str]:
    """The keys of a kind of model that the first kind's table has already described."""
    if "kind" not in section.model_fields or not shown:
        return []
    first = next(iter(shown)).model_fields
    return [
        key
        for key, about in section.model_fields.items()
        if key in first and about.description == first[key].description
    ]


def tables(section: type[Section], path: str, shown: dict[type[Section], str]) -> Iterator[str]:
    """A heading and a table for each section within this one, depth first."""
    for name, field in section.model_fields.items():
        for inner in sections_in(field.annotation):
            key = f"{path}{name}"
            if inner in shown and ("kind" in inner.model_fields or shown[inner] == f"`[{key}]`"):
                continue
            title = f"`[[{key}]]`" if is_list(field.annotation) else f"`[{key}]`"
            if "kind" in inner.model_fields and not path:
                title += f' with `kind = "{get_args(inner.model_fields["kind"].annotation)[0]}"`'
            yield f"{'###' if path else '##'} {title}\n\n{inner.__doc__}\n"
            if inner in shown:
                yield f"It has the keys of {shown[inner]}.\n"
                continue
            if kin := [title for each, title in shown.items() if _same_keys(each, inner)]:
                yield f"Its other keys are those of {kin[0]}.\n"
                shown[inner] = title
                continue
            if wider := [title for each, title in shown.items() if issubclass(each, inner)]:
                yield f"It has these keys of {wider[0]}: `{'`, `'.join(inner.model_fields)}`.\n"
                continue
            if repeated := _repeated(inner, shown):
                yield f"Keys shared with SCALE-RM: `{'`, `'.join(repeated)}`.\n"
            shown[inner] = title
            yield "| Key | Default | Meaning |\n|---|---|---|"
            own = vars(inner).get("__annotations__", {}) if "kind" in inner.model_fields else {}
            for each, about in sorted(inner.model_fields.items(), key=lambda f: f[0] not in own):
                if each not in repeated:
                    yield f"| `{about.alias or each}` | {default(about)} | {about.description} |"
            yield ""
            yield from tables(inner, f"{key}.", shown)


if __name__ == "__main__":
    print("\n".join([INTRODUCTION, *tables(Case, "", {})]).rstrip())
