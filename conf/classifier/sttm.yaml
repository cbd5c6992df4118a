defaults:
  - stum
  - _self_
decomposition: tt
rank: auto
C: auto
