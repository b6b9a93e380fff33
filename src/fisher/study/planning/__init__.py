"""Before any job: check the config, and give each file its recipe and its resources."""
