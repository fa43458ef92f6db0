"""Local and remote files, and writes that are whole or absent. The only S3 client is here."""
