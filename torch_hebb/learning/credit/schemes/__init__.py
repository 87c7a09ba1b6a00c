"""The library's credit schemes, one to a file. Each uses only what a scheme of your own can."""
