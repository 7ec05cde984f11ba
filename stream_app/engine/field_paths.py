"""The `[fields]` section: where in a producer's own records each field of an auction is."""

FieldPaths = dict[str, str]
