# A support tensor machine with a tensor-train weight.
defaults:
  - stum
  - _self_
decomposition: tt
rank: auto
C: auto
