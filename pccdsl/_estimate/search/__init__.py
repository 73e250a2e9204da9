"""The search for a model's highest maximum. `stages.py` runs it, and names its stages."""
