"""The equations applied to a panel, with learners and folds."""
