"""Files and services in and out: catalogues, recordings, inventories, bulletins."""
