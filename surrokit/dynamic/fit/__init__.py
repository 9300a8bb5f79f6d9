"""Effects, policies and static regressions, with learners and folds."""
