# Linear discriminant analysis.
name: lda
shrinkage: auto
