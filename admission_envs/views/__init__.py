"""What users hold: envs, vector envs, sample paths and problems. Nothing here knows a particular model."""
