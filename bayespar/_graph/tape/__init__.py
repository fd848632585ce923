"""Run a PyTensor graph as a tape of instructions on one small machine.

PyTensor's Numba backend compiles every node of every kind of model, which takes half a minute for
each. A model's gradient is a few hundred simple operations around its fused Ops. As a tape it runs
on a machine that is compiled once for all models, and NUTS calls it without Python, on every core.
"""
