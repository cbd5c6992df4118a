"""What finds events in continuous data."""
