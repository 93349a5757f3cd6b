"""The distributions within a type-1 Wasserstein distance of some samples."""
