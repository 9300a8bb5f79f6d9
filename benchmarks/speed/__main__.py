from importlib import import_module

import pandas as pd

from benchmarks.tables import main


def section(module: str, name: str):
    """Imported late, or every peer would count towards the memory of each measured process."""

    def run(scale: float) -> pd.DataFrame:
        return getattr(import_module(f"benchmarks.speed.{module}"), name)(scale)

    return run


SECTIONS = {
    "imagery": section("imagery", "imagery"),
    "arithmetic": section("images", "arithmetic"),
    "embedding": section("images", "embedding"),
    "backbones": section("backbones", "backbones"),
    "remote": section("remote", "full_fit"),
    "designs": section("designs", "designs"),
    "spatial": section("spatial", "spatial"),
    "experiments": section("experiments", "experiments"),
    "reml": section("experiments", "reml"),
    "dynamic": section("dynamic", "against_econml"),
    "growth": section("growth", "growth"),
    "views": section("views", "views"),
    "tutorials": section("tutorials", "tutorials"),
}

if __name__ == "__main__":
    main("speed.md", SECTIONS)
