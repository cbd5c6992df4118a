kind: cp
rank: 8
