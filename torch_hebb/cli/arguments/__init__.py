"""The arguments of each command. Nothing here imports torch, so that ``--help`` answers at once.

A command is a module with a one-line docstring, ``add_arguments(parser)`` and ``run(args)``. Its
``run`` imports the module of the same name in :mod:`torch_hebb.cli.work`.
"""
