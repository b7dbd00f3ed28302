"""The strict stand-in for CuPy. `modules.py` assembles it."""
