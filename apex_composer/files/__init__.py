"""Reading local and remote files, writing local ones atomically, and the only S3 client."""
