"""Learning from outcomes alone, where buyers see the floor: the floors, the response to them, and the measured lift."""
