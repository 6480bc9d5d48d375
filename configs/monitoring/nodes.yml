# The other nodes, such as ["10.77.0.2:9477", "10.77.0.3:9477"]. Each must run
# with --metrics at that address. Prometheus notices changes to this file.
- targets: []
