"""From a suite's entries to its tasks: a family becomes its instances, and each is repeated for each budget."""

from typing import Any, NamedTuple

from baselines.benchmark.families import instances
from baselines.benchmark.suite import Method, Suite, Task


class Entry(NamedTuple):
    """One task at one budget. `aliases` are what a method may call it: its family's name, then its own."""

    key: str
    name: str
    aliases: tuple[str, ...]
    task: Task
    budget: int

    def is_for(self, method: Method) -> bool:
        is_named = method.tasks is None or not set(self.aliases).isdisjoint(method.tasks)
        return is_named and self.budget <= (method.most_budget or self.budget)

    def options(self, method: Method) -> dict[str, Any]:
        layers = method.options, *(method.task_options.get(alias, {}) for alias in self.aliases)
        return {name: value for layer in layers for name, value in layer.items()}


def entries(suite: Suite) -> list[Entry]:
    found: dict[str, Entry] = {}
    for index, given in enumerate(suite.tasks):
        budgets = [given.budget] if given.budget else suite.budgets or [suite.budget]
        for task in _instances(given):
            for budget in budgets:
                name = f"{task.name}, {in_brief(budget)}" if len(budgets) > 1 else task.name
                if name in found:
                    raise ValueError(f"tasks[{index}]: {name!r} is there twice; give each entry a name of its own")
                found[name] = Entry(f"tasks[{index}]", name, (given.name, task.name), task, budget)
    return list(found.values())


def _instances(given: Task) -> list[Task]:
    if given.family is None:
        return [given]
    drawn = zip(instances(given.family, given.split, given.count), given.instance_names, strict=True)
    return [Task.checked(each).model_copy(update={"name": name, "family": given.name}) for each, name in drawn]


def in_brief(steps: int) -> str:
    size, unit = next(each for each in ((10**6, " M"), (1000, " k"), (1, "")) if steps % each[0] == 0)
    return f"{steps // size:,}{unit}"
