# A support tensor machine whose weight is one outer product.
defaults:
  - stum
  - _self_
decomposition: rank1
C: auto
rank: 3
