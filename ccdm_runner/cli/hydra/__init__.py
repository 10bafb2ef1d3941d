"""The front end, which turns a command line into configurations. Only this folder knows Hydra."""
