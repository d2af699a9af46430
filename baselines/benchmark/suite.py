"""Suite files: which tasks, methods and seeds to run."""

import codecs
import tomllib
from importlib.resources import files
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from admission_envs.core.errors import MAX_STEPS, unknown
from admission_envs.core.settings import Positive, Settings, no_bool
from baselines.benchmark.families import FAMILIES, MAX_INSTANCES

BUILT_IN = ("quick", "full", "demo", "hard", "live")
MAX_FILE_BYTES = 2**24

Name = Annotated[str, Field(min_length=1, max_length=100, pattern=r"^[^\x00-\x1f]*$")]
Steps = Annotated[int, Field(ge=1, le=MAX_STEPS), BeforeValidator(no_bool)]


class Change(Settings):
    noun = "key"

    at: Annotated[float, Field(gt=0, lt=1)]  # A share of the budget.
    settings: dict[str, Any]


class Task(Settings):
    noun = "key"

    env: str = ""
    family: str | None = None
    name: Name = Field(default_factory=lambda given: given.get("family") or given.get("env", "").rpartition(":")[2])
    policy: str | None = None
    settings: dict[str, Any] = Field(default_factory=dict)
    changes: Annotated[tuple[Change, ...], Field(max_length=100)] = ()
    budget: Steps | None = None
    split: Literal["train", "test"] = "test"
    count: Annotated[int, Field(ge=1, le=MAX_INSTANCES), BeforeValidator(no_bool)] = 5

    @property
    def instance_names(self) -> list[str]:
        return [f"{self.name} {self.split} {number}" for number in range(self.count if self.family else 0)]

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if bool(self.env) == (self.family is not None):
            raise ValueError("give either env, or family for generated tasks")
        if self.family is not None and self.family not in FAMILIES:
            raise ValueError(unknown("family", self.family, FAMILIES))
        others = {"split", "count"} if self.env else {"policy", "settings", "changes"}
        if misplaced := others & self.model_fields_set:
            raise ValueError(f"{min(misplaced)} does not go with {'env' if self.env else 'family'}; leave it out")
        return self


class Method(Settings):
    noun = "key"

    method: str | None = None
    agent: str | None = None
    name: Name = Field(default_factory=lambda given: given.get("method") or given.get("agent") or "?")
    policy: str | None = None
    options: dict[str, Any] = Field(default_factory=dict)
    task_options: dict[str, dict[str, Any]] = Field(default_factory=dict)
    tasks: tuple[str, ...] | None = None
    most_budget: Steps | None = None
    candidates: tuple[dict[str, Any], ...] = ()

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if (self.method is None) == (self.agent is None):
            raise ValueError("give either method, or agent for your own RL agent")
        return self


def _table(key: str) -> BeforeValidator:
    """A bare string stands for a table with that one key."""
    return BeforeValidator(lambda given: {key: given} if isinstance(given, str) else given)


class Suite(Settings):
    noun = "key"

    name: Name = "suite"
    budget: Steps = 1_000_000
    budgets: Annotated[tuple[Steps, ...], Field(min_length=1)] | None = None
    track: Literal["simulator", "live"] = "simulator"
    checkpoints: Annotated[int, Field(ge=1, le=7), BeforeValidator(no_bool)] = 7
    seeds: Annotated[int, Field(ge=1, le=10_000), BeforeValidator(no_bool)] = 5
    timeout: Annotated[Positive, Field(le=1e6)] = 3600
    scoring_steps: Annotated[int, Field(ge=10_000, le=10**9)] | None = None
    scoring_precision: Annotated[float, Field(gt=0, lt=1)] | None = None
    tasks: Annotated[tuple[Annotated[Task, _table("env")], ...], Field(min_length=1)]
    methods: Annotated[tuple[Annotated[Method, _table("method")], ...], Field(min_length=1)]

    @model_validator(mode="after")
    def _names_agree(self) -> Self:
        if self.budgets and "budget" in self.model_fields_set:
            raise ValueError("give either budget or budgets")
        if self.budgets and len(set(self.budgets)) < len(self.budgets):
            raise ValueError("budgets: one is there twice")
        tasks = [task.name for task in self.tasks]
        for key, names in (("tasks", tasks), ("methods", [method.name for method in self.methods])):
            for index, name in enumerate(names):
                if name in names[:index]:
                    raise ValueError(f"{key}[{index}].name: {name!r} is taken; give each entry a name of its own")
        tasks += [name for task in self.tasks for name in task.instance_names]
        for index, method in enumerate(self.methods):
            for key, named in (("tasks", method.tasks or ()), ("task_options", method.task_options)):
                if strangers := set(named) - set(tasks):
                    raise ValueError(f"methods[{index}].{key}: {unknown('task', min(strangers), tasks)}")
        return self


def load_suite(source: str | PathLike[str] | dict[str, Any]) -> Suite:
    """A built-in suite by its name, a TOML file, or the same content as a dict."""
    if isinstance(source, dict):
        return Suite.checked(source)
    path = Path(source)
    if source in BUILT_IN:
        content = files(__package__).joinpath("suites", f"{source}.toml").read_bytes()
    elif not path.is_file():
        raise ValueError(f"no suite {str(source)!r}: give a TOML file, or one of {', '.join(BUILT_IN)}")
    elif path.stat().st_size > MAX_FILE_BYTES:
        raise ValueError(f"{path} is past the limit of {MAX_FILE_BYTES >> 20} MiB for a suite file")
    else:
        content = path.read_bytes()
    try:
        wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        return Suite.checked({"name": path.stem} | tomllib.loads(content.decode("utf-16" if wide else "utf-8-sig")))
    except UnicodeDecodeError:
        raise ValueError(f"{path} is not UTF-8 text; save it as UTF-8") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
