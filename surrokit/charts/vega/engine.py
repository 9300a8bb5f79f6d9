"""Forwards."""

from surrokit.charts.rendering import EngineError as EngineError  # noqa
from surrokit.charts.rendering import Spec as Spec  # noqa
from surrokit.charts.rendering import drawing_script as drawing_script  # noqa
from surrokit.charts.rendering import place_for as place_for  # noqa
from surrokit.charts.rendering import png as png  # noqa
from surrokit.charts.rendering import script as script  # noqa
from surrokit.charts.rendering import svg as svg  # noqa
from surrokit.charts.rendering import save_to_bytes as saved  # noqa
from surrokit.core.runtime.isolated import run_isolated as isolated  # noqa
