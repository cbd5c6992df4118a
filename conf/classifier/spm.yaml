defaults:
  - stum
  - _self_
decomposition: cp
rank: auto
C: auto
