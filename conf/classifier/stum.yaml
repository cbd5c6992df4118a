name: stm
decomposition: tucker
rank: auto
C: auto
