"""What each command found, in words and tables. The terminal and the page both show these."""
