name: lda
shrinkage: auto
