# The detector follows the model.
detector: auto
