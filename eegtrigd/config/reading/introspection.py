"""Inspects the schema's type annotations, to find out what each key accepts."""

from types import UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo


def members(annotation: Any) -> list[Any]:
    """Return the alternatives of a type, without their constraints."""
    origin = get_origin(annotation)
    if origin is Annotated:
        return members(get_args(annotation)[0])
    if origin in (Union, UnionType):
        return [member for part in get_args(annotation) for member in members(part)]
    return [annotation]


def sections(annotation: Any) -> list[type[BaseModel]]:
    """Return those alternatives of a type that are config sections."""
    return [
        member
        for member in members(annotation)
        if isinstance(member, type) and issubclass(member, BaseModel)
    ]


def choices(annotation: Any) -> list[Any]:
    """Return the `Literal` values among the alternatives of a type."""
    literals = [member for member in members(annotation) if get_origin(member) is Literal]
    return [choice for literal in literals for choice in get_args(literal)]


def element(annotation: Any, *containers: type) -> Any:
    """Return the type of the items, if the type can be one of `containers`, or else None.

    For a dict, this is the type of its values.
    """
    for member in members(annotation):
        if get_origin(member) in containers:
            arguments = get_args(member)
            return arguments[1] if get_origin(member) is dict else arguments[0]
    return None


def keys_below(section: type[BaseModel]) -> list[tuple[str, ...]]:
    """Return the path of every key in a section and its subsections."""
    paths: list[tuple[str, ...]] = []
    for key, field in section.model_fields.items():
        paths.append((key,))
        for inner in sections(element(field.annotation, list) or field.annotation):
            paths += [(key, *path) for path in keys_below(inner)]
    return paths


def fields_along(section: type[BaseModel], path: list[str]) -> list[FieldInfo]:
    """Return the fields that a key's path leads through. Positions in lists are skipped."""
    if path and path[0].isdigit():
        return fields_along(section, path[1:])
    if not path or (field := section.model_fields.get(path[0])) is None:
        return []
    inner = sections(element(field.annotation, list) or field.annotation)
    return [field, *(found for each in inner for found in fields_along(each, path[1:]))]
