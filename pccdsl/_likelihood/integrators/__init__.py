"""The ways to integrate the rows' likelihood over random effects. Nothing here knows a family.

`integrator.py` says what a rule of integration must supply, and `choice.py` picks one for a model. No code outside this
folder asks which rule it has.
"""
