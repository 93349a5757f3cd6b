"""The methods that look for points and bounds. They offer evidence, and the ledger judges it."""
