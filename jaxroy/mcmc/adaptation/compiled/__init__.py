"""The tuner as pure JAX functions of fixed shapes, so that it vmaps over data sets and shards over devices.

Each module stands beside the NumPy one of its name, which serves a single fit: there the seconds that these take to
compile would outweigh all that they save. A fault is a status here, never an exception.
"""
