"""Cross-validation, metrics and checks of an evaluation."""
