"""One method to a file, each with its formula, its conditions and its paper at the top.

`base` has the protocol. `validity` has the rules for when a method is unbiased, and `choice` applies them.
"""
