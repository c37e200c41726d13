"""The interior-point iteration as compiled code, which takes one row, or several in SIMD lanes, through many steps.

A module mirrors its namesake in ``interior``, if any, with the same constants. An advance takes a row from its start,
or from where it paused, as far as the driver can be spared. A step that meets a value that is not finite, or finds no
feasible point, is left to the torch code.
"""
