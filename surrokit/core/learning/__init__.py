"""Folds, and out-of-fold predictions by any learner."""
