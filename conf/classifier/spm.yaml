# A support tensor machine with a CP (PARAFAC) weight.
defaults:
  - stum
  - _self_
decomposition: cp
rank: auto
C: auto
