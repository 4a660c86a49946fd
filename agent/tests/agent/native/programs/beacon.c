// A library whose functions caller.c imports.

double beacon(long step, double sum) { return sum + step * 0.5; }

long never_called(long value) { return value * 31; }
