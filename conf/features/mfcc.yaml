name: mfcc
n_coefficients: 26
per: trace
