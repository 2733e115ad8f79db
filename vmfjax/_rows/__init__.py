"""Dense, sparse, sharded and streamed rows. Nothing here knows of mixtures."""
