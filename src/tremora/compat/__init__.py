"""Old words and stored formats, read as if they were today's. One file for each subject."""
