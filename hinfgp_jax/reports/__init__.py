"""What is said of a loop, as text, as JSON and as a web page."""
