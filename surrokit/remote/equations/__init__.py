"""The paper's formulas, on arrays. Start with algorithm_1.py."""
