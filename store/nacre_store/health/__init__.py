"""How the cluster and its data stand."""
