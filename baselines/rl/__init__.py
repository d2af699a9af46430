"""Reinforcement learning under the same step meter as the optimizers."""
