"""The moment set of Delage and Ye."""
