"""A scan's events, their files, and their score against a reference."""
