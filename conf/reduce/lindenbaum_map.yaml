# The paper has 4 coordinates and a whole step, for one station. Many stations and distances need more.
defaults:
  - multiview
  - _self_
n_components: 12
steps: 0.5
