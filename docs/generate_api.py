"""Write api.md from the docstrings: `python docs/generate_api.py`."""

import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import botorch_deriv

TITLES = {
    "tuning": "Whole runs",
    "models": "Models",
    "kernels": "Kernels",
    "acquisition": "Acquisitions",
    "optim": "Searches and batch rules",
    "numerics": "Normal distributions and devices",
    "integrations": "Optuna, Ax and OpenMDAO",
    "plotting": "Pictures",
}
# The methods that users call, beyond BoTorch's and Optuna's own interfaces.
METHODS = {
    "Optimizer": (
        *("ask", "tell", "wants_gradient", "tell_gradient"),
        *("result", "predict", "importances", "close"),
    ),
    "DerivGP": ("posterior", "condition_on_observations", "compute_custom_loss"),
    "Ensemble": ("member", "resampled", "posterior", "condition_on_observations"),
    "DerivEI": ("likely_min", "conditional_ei"),
    "qDirectionalKG": ("forward", "direction"),
}
# The classes that users get from a function, and never construct.
PRIVATE_CONSTRUCTORS = {"Ensemble"}


def page() -> str:
    names = sorted([*botorch_deriv.__all__, *botorch_deriv._EXTRAS], key=str.lower)
    things = [getattr(botorch_deriv, name) for name in names]
    blocks = [
        "# API reference",
        "Generated from the docstrings. Import from `botorch_deriv`, which also has `__version__`.",
    ]
    for layer, title in TITLES.items():
        blocks.append(f"## {title}")
        for thing in things:
            if thing.__module__.split(".")[1] == layer:
                blocks.extend(_entry(thing))
    return "\n\n".join(blocks) + "\n"


def _entry(thing: Any) -> Iterator[str]:
    name = thing.__name__
    yield f"### `{name}`"
    if name not in PRIVATE_CONSTRUCTORS:
        yield _signature(name, thing)
    yield from _paragraphs(thing)
    for method in METHODS.get(name, ()):
        function = getattr(thing, method)
        yield from (f"#### `.{method}`", _signature(method, function), *_paragraphs(function))


def _signature(name: str, thing: Any) -> str:
    signature = inspect.signature(thing)
    plain = [
        p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"
    ]
    text = re.sub(r"<class '(?:\w+\.)*(\w+)'>", r"\1", f"{name}{inspect.Signature(plain)}")
    text = re.sub(r"<[^>]*Default[^>]*>", "DEFAULT", text)
    return f"```text\n{textwrap.fill(text, 100, subsequent_indent='    ')}\n```"


def _paragraphs(thing: Any) -> Iterator[str]:
    """Google's sections, as Markdown."""
    for paragraph in inspect.cleandoc(thing.__doc__).split("\n\n"):
        heading, _, body = paragraph.partition(":\n")
        body = textwrap.dedent(body)
        if heading in ("Args", "Attributes", "Raises"):
            yield f"{heading}:\n\n" + re.sub(r"^(\S+): ", r"- `\1`: ", body, flags=re.MULTILINE)
        elif heading == "Returns":
            yield f"Returns: {body}"
        elif heading == "Example":
            yield f"```pycon\n{body}\n```"
        else:
            yield paragraph


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(page(), "utf-8")
