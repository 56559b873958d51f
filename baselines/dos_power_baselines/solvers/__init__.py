"""The best policy of each family: any, of the age, of a threshold, and constant."""
