# The catalogue's own split column: train on train and dev, score test.
kind: given
