defaults:
  - stum
  - _self_
decomposition: rank1
C: auto
rank: 3
