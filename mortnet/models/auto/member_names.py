"""How `auto`'s setting names a member: as `lc`, or with settings of its own as `lc(lookback=10)`."""

import ast
from collections.abc import Mapping
from typing import Any

from mortnet.core.registry import model_names, model_spec, saved_name
from mortnet.errors import MortnetError, quote
from mortnet.settings.rules import refuse_unknown

#: The members that are `local_trend` with settings of their own, and the agility of each.
TREND_VARIANTS = {"cohort_trend": 1.0, "agile_trend": 2.5, "steady_trend": 0.4}
USUAL_MEMBERS = (*TREND_VARIANTS, "local_trend", "lc_svd", "splat")
_FLAGS = {"true": True, "false": False, "null": None}


def member_label(member: Any) -> str:
    """Check a member, which is a label, a model or a mapping of `name` and settings, and return its label."""
    if isinstance(member, str):
        name, settings = parsed(member)
    elif isinstance(member, Mapping) and isinstance(member.get("name"), str):
        name = member["name"]
        settings = {key: value for key, value in member.items() if key != "name"}
    elif hasattr(member, "given"):
        name = saved_name(member)
        settings = member.given
    else:
        raise MortnetError(f"a member must be a model or a model's name, not {quote(member)}")
    if name not in USUAL_MEMBERS:
        refuse_unknown(
            "member", [name], [*TREND_VARIANTS, *(each for each in model_names() if each != "auto")]
        )
    if not settings:
        return name
    checked = model_spec("local_trend" if name in TREND_VARIANTS else name).check(settings)
    return f"{name}({', '.join(f'{key}={checked[key]!r}' for key in sorted(checked))})"


def parsed(label: str) -> tuple[str, dict[str, Any]]:
    """Return the name and the settings in a member's label. No code in the label is run."""
    name, bracket, rest = label.partition("(")
    if not bracket:
        return name, {}
    refusal = f"a member with settings is written as lc(lookback=10), not as {quote(label)}"
    try:
        call = ast.parse(f"member({rest}", mode="eval").body
        if not isinstance(call, ast.Call) or call.args or not isinstance(call.func, ast.Name):
            raise MortnetError(refusal)
        return name.strip(), {str(each.arg): _value(each.value) for each in call.keywords}
    except (SyntaxError, TypeError, ValueError, RecursionError) as error:
        raise MortnetError(refusal) from error


def _value(node: ast.expr) -> Any:
    """Return the value of a literal. A bare word is text, as it is on the command line."""
    return _FLAGS.get(node.id, node.id) if isinstance(node, ast.Name) else ast.literal_eval(node)
