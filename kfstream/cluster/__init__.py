"""One service as several shards, in processes or on Ray, behind a front that has the three usual ports."""
