"""What `--from-file` takes: lists and tables of keys, as people and programs save them."""
