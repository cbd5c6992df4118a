name: stm
decomposition: rank1
C: auto
