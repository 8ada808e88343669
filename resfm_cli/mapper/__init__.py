"""From verified matches to judged models. `global_mapper.solve` lists the stages."""
