name: stm
decomposition: cp
rank: auto
C: auto
