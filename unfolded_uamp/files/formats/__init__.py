"""One module per file format. `files.container` tells them apart."""
