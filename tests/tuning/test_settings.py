import re
from dataclasses import fields, is_dataclass
from pathlib import Path

from botorch_deriv.tuning import settings


def test_the_settings_are_few_and_each_is_used():
    groups = {k: v for k, v in vars(settings).items() if type(v).__module__ == settings.__name__}
    assert all(map(is_dataclass, groups.values()))
    names = {f"{group}.{field.name}" for group, each in groups.items() for field in fields(each)}
    source = "".join(
        path.read_text("utf-8") for path in Path(settings.__file__).parent.rglob("*.py")
    )
    assert names == set(re.findall(rf"\b(?:{'|'.join(groups)})\.\w+", source))
    assert len(names) < 100
