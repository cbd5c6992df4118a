"""A user's frozen encoder: a file for each format that it may come in, and the features that it gives."""
