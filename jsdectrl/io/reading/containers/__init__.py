"""From paths, folders, archives and compressed files to streams of bytes."""
