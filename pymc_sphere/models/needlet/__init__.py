"""The needlet terms, with their likelihood and their step methods."""
