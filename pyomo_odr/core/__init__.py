"""The numerical work, on arrays alone: nothing here imports Pyomo."""
