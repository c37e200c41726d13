"""The interior-point iteration as compiled code, which takes one row after another through many steps.

Each module mirrors the torch module of the same name, with the same constants. A step that needs more than the plain
iteration, such as restoration, is left to the torch code.
"""
