"""The kinds of latent term: a file each."""
