# Every method on one file, without the simulation. example.csv is synthetic: no real patients.
replicates: 0
datasets:
  - name: synthetic example
    path: config/example.csv
    formula: recovered ~ .
