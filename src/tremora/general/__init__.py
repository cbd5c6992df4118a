"""The general volcano model: how it is made from simulated volcanoes."""
