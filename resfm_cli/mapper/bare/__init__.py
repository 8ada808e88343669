"""Mapping a sequence with too little texture, by its corners."""
