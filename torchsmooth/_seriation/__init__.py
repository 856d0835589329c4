"""Private: hidden orders, the orders of graphs, and the embeddings behind them."""
