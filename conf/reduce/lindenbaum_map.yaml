# The multi-view map with more coordinates than the 4 of Lindenbaum et al. (2018), for many stations and
# distances, and with half a step, so that the first coordinate does not outweigh the rest.
defaults:
  - multiview
  - _self_
n_components: 12
steps: 0.5
