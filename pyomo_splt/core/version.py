"""The package's version, which the master and its workers must share."""

VERSION = "0.6.0"
