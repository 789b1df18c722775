"""Where and when failure is likely over a period: the start of every lifetime method."""
