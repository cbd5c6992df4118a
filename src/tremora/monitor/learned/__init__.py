"""The learned detector: what its network is given, how it is trained, and how stations are associated."""
