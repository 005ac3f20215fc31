"""The methods that the thesis publishes, one to a file. docs/method.md lists the departures."""
