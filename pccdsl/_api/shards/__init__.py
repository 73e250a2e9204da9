"""A fit whose rows stay where they are, in pieces: on a cluster's workers, or in a folder of Parquet files."""
