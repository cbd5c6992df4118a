"""From a recipe to a Model, and its folder on disk."""
