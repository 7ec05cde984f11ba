"""Help in the usual notation. Left to itself, Typer shows Python's types, and wraps arguments in braces."""

from typing import Any

from typer.core import TyperArgument, TyperCommand, TyperGroup


class _Plain:
    def get_params(self, ctx: Any) -> list[Any]:
        parameters: list[Any] = super().get_params(ctx)  # type: ignore[misc]
        for each in parameters:
            if isinstance(each, TyperArgument) or each.is_flag:
                each.display_type_rich = lambda ctx: None
            elif not each.metavar:
                each.metavar = each.name.upper()
        return parameters


class Group(_Plain, TyperGroup):
    pass


class Command(_Plain, TyperCommand):
    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        arguments = (each for each in self.params if isinstance(each, TyperArgument))
        return ["[OPTIONS]", *(each.metavar or str(each.name).upper() for each in arguments)]
