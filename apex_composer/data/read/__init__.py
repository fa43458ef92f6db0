"""From input files to documents and conversations."""
