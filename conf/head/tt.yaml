kind: tt
rank: [8, 3]
