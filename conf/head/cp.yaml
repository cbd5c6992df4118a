# Each class's weight is a sum of outer products.
kind: cp
rank: 8
