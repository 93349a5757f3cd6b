"""What users declare. Every component is a Pyomo block."""
