"""The equations applied to a history and an experiment, with learners and folds."""
