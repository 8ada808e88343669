"""The default network in numpy, and the least-squares solve that it weights."""
