"""The kinds of ambiguity set, each an `AmbiguitySet`."""
