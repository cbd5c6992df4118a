# Repeated random splits, as in the papers. They ignore groups, and so tend to flatter.
kind: random
test_share: 0.3
repeats: 10
grouped: false
