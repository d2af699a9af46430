"""A callback that judges a Stable-Baselines3 model by its long-run cost."""

import contextlib
import inspect
import math
from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import Any

import gymnasium as gym
from stable_baselines3.common.callbacks import BaseCallback

from admission_envs import NoExactSolution, make_problem
from admission_envs.core.arrays import Array
from admission_envs.core.errors import whole


class GapCallback(BaseCallback):
    """A Stable-Baselines3 callback that logs the deterministic policy's cost, and keeps the best model.

    The cost is exact where the model allows, and otherwise simulated until it has converged. It is logged as
    `eval/cost`, with `eval/gap` to the best θ and `eval/gap_to_bound` to the best of all policies, where those are
    known. A gap of 0.1 is a cost 10% higher.

    The system is that of the training env, whose steps it does not use. That env may be wrapped in `preprocess` and
    in `VecNormalize`, but in nothing else that changes observations or actions.

    Args:
        every: The steps between judgements, counted over all envs. There is one more at the end.
        best_model_save_path: The folder in which the best model so far is saved as `best_model.zip`, with
            `vecnormalize.pkl` under `VecNormalize`. If left out, nothing is saved.
        verbose: If not 0, each judgement is printed too.

    Attributes:
        history: A dict for each judgement, with its `steps` and the figures that were logged. A simulated cost comes
            with `half_width` and `converged`.
        best_cost: The least cost so far. It starts again when the env's settings change.

    Raises:
        ValueError: If `every` is not a whole number from 1. In training, if the env is not of this package or is
            wrapped in another way, its lanes differ in their settings, or the policy has memory.
    """

    def __init__(
        self, every: int = 50_000, best_model_save_path: str | PathLike[str] | None = None, verbose: int = 0
    ) -> None:
        super().__init__(verbose)
        self.every, self.best_model_save_path = whole("every", every), best_model_save_path
        self.best_cost = math.inf
        self.history: list[dict[str, float]] = []
        self._engine: Any = None

    def _on_training_start(self) -> None:
        envs = self.training_env
        if not envs.has_attr("engine"):
            raise ValueError("GapCallback needs an env of admission_envs")
        engine, self._judged_at = envs.get_attr("engine", 0)[0], self.model.num_timesteps
        self._scale: Any = envs.get_attr("scale_features", 0)[0] if envs.has_attr("scale_features") else None
        expected = engine.observation_space if self._scale is None else self._scale.space
        is_plain = (envs.observation_space, envs.action_space) == (expected, engine.actions.space)
        is_altered = any(any(envs.env_is_wrapped(kind)) for kind in (gym.ObservationWrapper, gym.ActionWrapper))
        if is_altered or not is_plain or hasattr(self.model.policy, "lstm_actor"):
            raise ValueError(
                "GapCallback needs a policy from one observation to the env's own action: no memory, no "
                "control='policy', and no wrapper that changes either, other than preprocess and VecNormalize"
            )

    def _on_step(self) -> bool:
        if self.num_timesteps >= self._judged_at + self.every:
            self._judge()
        return True

    def _on_training_end(self) -> None:
        self._judge()  # The last update comes after the last step.

    def _judge(self) -> None:
        self._judged_at = self.model.num_timesteps
        self._follow_the_env()
        figures = self._cost()
        possible = max(figures["cost"], self._references.get("gap_to_bound", -math.inf))
        figures |= {name: possible / reference - 1 for name, reference in self._references.items() if reference > 0}
        self.history.append({"steps": self._judged_at, **figures})
        for name, value in figures.items():
            self.logger.record(f"eval/{name}", value)
        self.logger.record("time/total_timesteps", self._judged_at, exclude="tensorboard")
        self.logger.dump(self._judged_at)
        if figures["cost"] < self.best_cost:
            self.best_cost = figures["cost"]
            self._save()
        if self.verbose:
            print(f"{self._judged_at:,} steps:", ", ".join(f"{name} {value:.4g}" for name, value in figures.items()))

    def _follow_the_env(self) -> None:
        """After `change`, costs are those of another system."""
        engine, *others = dict.fromkeys(self.training_env.get_attr("engine"))
        if any(other.model.model_dump() != engine.model.model_dump() for other in others):
            raise ValueError("GapCallback judges one system, and these envs differ in their settings")
        if self._engine is not None and engine.model.model_dump() == self._engine.model.model_dump():
            return
        env_id, settings = self.training_env.get_attr("spec", 0)[0].id, engine.model.model_dump()
        self._problem = problem = make_problem(env_id, policy=engine.policy_name, **settings)
        self._engine, self.best_cost, self._references = engine, math.inf, {}
        answers: dict[str, Callable[[], float]] = {
            "gap": lambda: problem.optimum().cost,
            "gap_to_bound": problem.lower_bound,
        }
        for name, answer in answers.items():
            with contextlib.suppress(NoExactSolution):
                self._references[name] = answer()

    def _cost(self) -> dict[str, float]:
        try:
            return {"cost": self._problem.exact_policy_cost(self._policy, batched=True)}
        except NoExactSolution:
            estimate = self._problem.evaluate_policy(self._policy, batched=True)
            return {"cost": estimate.mean, "half_width": estimate.half_width, "converged": float(estimate.converged)}

    def _policy(self, observations: Array) -> Array:
        seen: Any = observations if self._scale is None else self._scale(observations)
        if normalizer := self.model.get_vec_normalize_env():
            seen = normalizer.normalize_obs(seen)
        takes_masks = "action_masks" in inspect.signature(self.model.predict).parameters
        masks = {"action_masks": self._engine.masks(observations)} if takes_masks else {}
        return self.model.predict(seen, deterministic=True, **masks)[0]

    def _save(self) -> None:
        if self.best_model_save_path is not None:
            folder = Path(self.best_model_save_path)
            folder.mkdir(parents=True, exist_ok=True)
            self.model.save(folder / "best_model.zip")
            if normalizer := self.model.get_vec_normalize_env():
                normalizer.save(str(folder / "vecnormalize.pkl"))
