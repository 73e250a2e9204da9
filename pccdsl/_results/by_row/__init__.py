"""Results for each row or group of any data."""
