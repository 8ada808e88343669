"""Loops written in Python and compiled by LLVM for the CPU at hand."""
