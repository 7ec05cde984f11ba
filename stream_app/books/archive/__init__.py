"""An archive: the settlements as Parquet parts, their manifest, and the audited books that are kept beside them."""
