# A support Tucker machine in which a rare class counts as much as a common one.
defaults:
  - stum
  - _self_
class_weight: balanced
