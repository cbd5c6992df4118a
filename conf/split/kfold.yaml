# Stratified k-fold that keeps each group (else each day or recording) on one side.
kind: kfold
folds: 5
