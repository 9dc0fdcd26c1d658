"""What a log of plays can tell without playing."""
