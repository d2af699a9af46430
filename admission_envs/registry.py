"""From an environment's id to its views. Models are imported only when they are asked for."""

import copy
from functools import partial
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any, NamedTuple

import gymnasium as gym

from admission_envs.core.errors import UnknownKeyword, unknown

if TYPE_CHECKING:
    from admission_envs.compiler.engine import Engine
    from admission_envs.core.model import Model
    from admission_envs.views.model_problem import ModelProblem

EPISODE_STEPS = 1000


class Entry(NamedTuple):
    model: str
    solver: str | None


_entries: dict[str, Entry] = {}


def register(env_id: str, model: "str | type[Model]", solver: str | None = None) -> None:
    """Give a model an id, and with it every view: `gym.make`, `gym.make_vec` and `make_problem`.

    Nothing is imported until the id is used.

    Args:
        env_id: The id, such as "TokenBucket-v0".
        model: The model's class, or its name in the form "package.module:Name".
        solver: The name, in the same form, of what gives exact answers. It is called with the model and the name of a
            policy class, and returns a `Solver`.

    Raises:
        gymnasium.error.Error: If Gymnasium refuses the id.
    """
    model = model if isinstance(model, str) else f"{model.__module__}:{model.__qualname__}"
    gym.register(
        env_id,
        entry_point=f"{__name__}:make_env",
        vector_entry_point=f"{__name__}:make_vector_env",
        max_episode_steps=EPISODE_STEPS,
        kwargs={"model": model},
    )
    _entries[env_id] = Entry(model, solver)


def env_ids() -> list[str]:
    """List the registered environments.

    Returns:
        Their ids, in the order in which they were registered.
    """
    return list(_entries)


def model_class(env_id: str) -> type["Model"]:
    return resolve_name(_entries[_known(env_id)].model)


def modules_of(env_id: str) -> list[str]:
    """The modules that are imported to make the environment and its solver."""
    names = [f"{env_id.rpartition(':')[0]}:", *_entries[_known(env_id)]]
    modules = [name.partition(":")[0] if ":" in name else name.rpartition(".")[0] for name in names if name]
    return list(filter(None, modules))


def make_problem(env_id: str, /, *, policy: str | None = None, **settings: Any) -> "ModelProblem":
    """Make the Problem of tuning one of an environment's policy classes.

    Args:
        env_id: The environment's id. One of the form "module:Name-v0" imports that module first.
        policy: The name of the policy class. By default it is the model's first.
        **settings: The model's settings, as `gym.make` takes them.

    Returns:
        The problem. Beyond the members of every `Problem`, it has `settings`, `evaluate_policy` and `changing`.

    Raises:
        ValueError: If the id, the policy class or a setting is unknown, a setting is not valid, or the id's module
            cannot be imported.
    """
    from admission_envs.views.model_problem import ModelProblem

    env_id = _known(env_id)
    model, solver = _entries[env_id]
    return ModelProblem(env_id, _engine(model, policy, settings), solver)


def make_env(
    model: str,
    control: str = "action",
    policy: str | None = None,
    policy_steps: int | None = None,
    render_mode: str | None = None,
    **settings: Any,
) -> gym.Env[Any, Any]:
    """The entry point of every id. A model's own setting named `continuing` keeps that name for itself."""
    from admission_envs.views.env import ModelEnv, PolicyEnv
    from admission_envs.views.env_parts import EnvOptions

    fields = resolve_name(model).model_fields
    flags = {name: settings.pop(name) for name in ("continuing", "metrics") if name in settings and name not in fields}
    options = EnvOptions(render_mode, **flags)
    try:
        engine = _engine(model, policy, settings)
    except ValueError as error:
        if strangers := [name for name in settings if str(error).startswith(f"unknown setting {name!r}")]:
            raise UnknownKeyword(f"{error} (an unexpected keyword argument {strangers[0]!r})") from None
        raise
    if control == "policy":
        return PolicyEnv(engine, 1000 if policy_steps is None else policy_steps, options)
    if control != "action":
        raise ValueError(unknown("control", control, ["action", "policy"]))
    if policy_steps is not None:
        raise ValueError("policy_steps goes with control='policy'")
    return ModelEnv(engine, options)


# gym.make reads the render modes from the entry point, before it calls it.
make_env.metadata = {"render_modes": ["ansi", "rgb_array"]}  # type: ignore[attr-defined]


def make_vector_env(
    num_envs: int = 1,
    max_episode_steps: int | None = EPISODE_STEPS,
    autoreset_mode: gym.vector.AutoresetMode | str = gym.vector.AutoresetMode.NEXT_STEP,
    **arguments: Any,
) -> gym.vector.VectorEnv[Any, Any, Any]:
    from admission_envs.views.env import ModelEnv, PolicyEnv
    from admission_envs.views.env_parts import EnvOptions
    from admission_envs.views.vector_env import ModelVectorEnv

    single = make_env(**arguments)
    assert isinstance(single, ModelEnv)
    options = EnvOptions(single.render_mode, single.continuing, single.metrics)
    native = ModelVectorEnv(single.engine, num_envs, max_episode_steps, autoreset_mode, options)
    if not isinstance(single, PolicyEnv):
        return native

    # A step of the policy-level env is a long compiled call already, so a Python loop over lanes costs nothing.
    lane = partial(_limited_copy, single, native.max_episode_steps)
    return gym.vector.SyncVectorEnv([lane] * native.num_envs, autoreset_mode=native.autoreset_mode)


def _limited_copy(env: gym.Env[Any, Any], max_episode_steps: int | None) -> gym.Env[Any, Any]:
    env = copy.deepcopy(env)
    return gym.wrappers.TimeLimit(env, max_episode_steps) if max_episode_steps else env


def _known(env_id: str) -> str:
    """The registered id, after importing the module in an id of the form "module:Name-v0"."""
    module, _, name = str(env_id).rpartition(":")
    if module:
        try:
            resolve_name(f"{module}:")
        except ImportError as error:
            raise ValueError(f"cannot import the module of environment {env_id!r}: {error}") from None
    if name not in _entries:
        raise ValueError(unknown("environment", name, _entries))
    return name


def _engine(model: str, policy: str | None, settings: dict[str, Any]) -> "Engine":
    from admission_envs.compiler.engine import Engine

    return Engine(resolve_name(model).checked(settings), policy)
