name: stm
decomposition: tt
rank: auto
C: auto
