# The detector follows the model. docs/monitoring.md lists every setting.
detector: auto
