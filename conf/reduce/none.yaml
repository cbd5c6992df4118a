# The classifier gets the features as they are.
name: none
