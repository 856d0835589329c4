"""Link prediction for sparse graphs and hypergraphs, from the short paths between vertices."""
