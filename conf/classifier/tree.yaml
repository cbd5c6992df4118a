name: tree
ccp_alpha: null  # chosen by cross-validation; 0 keeps every leaf
