# Each class's weight is a tensor train, with a rank for each bond.
kind: tt
rank: [8, 3]
