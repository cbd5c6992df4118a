# A support PARAFAC machine in which a rare class counts as much as a common one.
defaults:
  - spm
  - _self_
class_weight: balanced
