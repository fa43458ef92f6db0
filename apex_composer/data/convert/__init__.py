"""The conversion of input files to shards, which resumes after a kill."""
