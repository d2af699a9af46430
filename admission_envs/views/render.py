"""Drawing a model's gauges, as text or as a picture."""

import math
from typing import Any

import numpy as np

from admission_envs.compiler.engine import Engine
from admission_envs.core.arrays import Array

METADATA: dict[str, Any] = {"render_modes": ["ansi", "rgb_array"], "render_fps": 10}
_MOST_GAUGES = 24
_WIDTH, _ROW, _LABEL, _BAR = 480, 32, 176, 224


def render(engine: Engine, row: Array, title: str, mode: str) -> Any:
    gauges = dict(list(engine.model.gauges(engine.layout.unpack(row)).items())[:_MOST_GAUGES])
    # All bars share a scale that doubles when it must, so they hold still from frame to frame.
    full = 2.0 ** math.ceil(math.log2(max([16, *gauges.values()])))
    return (_text if mode == "ansi" else _picture)(title, gauges, full)


def _text(title: str, gauges: dict[str, float], full: float) -> str:
    width = max(map(len, gauges), default=0)
    bars = [f"{name:<{width}} |{'#' * round(32 * value / full):<32}| {value:.6g}" for name, value in gauges.items()]
    return "\n".join([title, *bars]) + "\n"


def _picture(title: str, gauges: dict[str, float], full: float) -> Array:
    from PIL import Image, ImageDraw, ImageFont

    image = Image.new("RGB", (_WIDTH, _ROW * (len(gauges) + 2)), "white")
    draw, font = ImageDraw.Draw(image), ImageFont.load_default(15)
    draw.text((12, _ROW * 0.7), title, "black", font, anchor="lm")
    for line, (name, value) in enumerate(gauges.items()):
        middle = _ROW * (line + 1.9)
        draw.text((12, middle), name, "#333333", font, anchor="lm")
        draw.rectangle((_LABEL, middle - 9, _LABEL + _BAR, middle + 9), "#e8ecf1")
        if value > 0:
            draw.rectangle((_LABEL, middle - 9, _LABEL + _BAR * value / full, middle + 9), "#2a6fb0")
        draw.text((_LABEL + _BAR + 8, middle), f"{value:.4g}", "#333333", font, anchor="lm")
    return np.array(image)
