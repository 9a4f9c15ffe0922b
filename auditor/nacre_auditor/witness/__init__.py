"""An outside auditor that runs by itself, and trusts neither the nodes nor their owner."""
