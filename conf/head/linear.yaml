# Each class's weight is a full tensor, to compare the others with.
kind: linear
