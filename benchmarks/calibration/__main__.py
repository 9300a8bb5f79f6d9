from functools import partial

from benchmarks.calibration import (
    designs,
    dynamic,
    experiments,
    gaps,
    images,
    panels,
    platforms,
    remote,
    spatial,
    surveys,
)
from benchmarks.calibration.replicate import table
from benchmarks.tables import main

SECTIONS = {
    "eurosat": lambda scale: table(images.main_cases(), 2000, scale),
    "modis": lambda scale: table(images.modis_cases(), 1000, scale),
    "remote-gaps": partial(table, gaps.CASES | gaps.FAILING, 1000),
    "learners": images.learners,
    "remote-binary": partial(table, remote.BINARY, 2000),
    "remote-designs": partial(table, remote.DESIGNS, 2000),
    "remote-confounders": partial(table, remote.CONFOUNDERS, 1000),
    "remote-continuous": partial(table, remote.CONTINUOUS, 1000),
    "pooled-images": surveys.on_images,
    "pooled": partial(table, surveys.POOLED, 1000),
    "blocks": partial(table, surveys.BLOCKED, 1000),
    "planner": surveys.planner,
    "remote-noise": lambda scale: table(images.noise_cases() | remote.NOISE, 1000, scale),
    "remote-checks": partial(table, remote.CHECKS, 1000),
    "designs-eurosat": lambda scale: table(designs.cases(designs.eurosat()), 1000, scale),
    "designs-dhs": lambda scale: table(designs.cases(designs.dhs()), 1000, scale),
    "spatial": partial(table, spatial.PLACEBOS, 600),
    "spatial-harder": partial(table, spatial.HARDER, 400),
    "proxy": partial(table, experiments.PROXY, 2000),
    "proxy-direct": partial(table, experiments.DIRECT, 1000),
    "proxy-figures": experiments.figures,
    "reml": partial(table, platforms.REML, 2000),
    "reml-comparison": platforms.comparison,
    "learned-correlations": partial(table, platforms.LEARNED, 2000),
    "derived-metrics": partial(table, platforms.DERIVED, 2000),
    "decisions": partial(table, platforms.DECISIONS, 2000),
    "bridge-comparison": experiments.comparison,
    "bridge": partial(table, experiments.BRIDGE, 2000),
    "bridge-special": partial(table, experiments.SPECIAL, 300),
    "dynamic": partial(table, dynamic.DYNAMIC, 2000),
    "fixed-effects": partial(table, panels.FIXED, 2000),
    "panel-weights": partial(table, panels.WEIGHTED, 2000),
    "blips": partial(table, panels.BLIPS, 2000),
    "overlap": partial(table, panels.OVERLAP, 2000),
    "long-term-options": partial(table, panels.LONG_TERM, 2000),
    "long-term": partial(table, dynamic.LONG_TERM, 2000),
    "long-term-hard": partial(table, dynamic.HARD, 200),
    "long-term-comparison": dynamic.comparison,
}

main("calibration.md", SECTIONS)
