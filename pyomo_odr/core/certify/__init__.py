"""The ledger: the only place where a point or a bound is accepted."""
