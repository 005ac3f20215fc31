"""The subsolver for any block, on HiGHS."""
