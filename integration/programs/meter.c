// Measures what a probe costs the function that it is in.
//
//   meter calls LIBRARY FUNCTION COUNT
//       Prints the nanoseconds that one call takes.
//   meter slowdown LIBRARY TWIN FUNCTION RATE THREADS SECONDS
//       Works without pause, calling FUNCTION about RATE times a second on each thread, or in a tight
//       loop if RATE is 0. In each 10 ms it uses LIBRARY for 9 and its unprobed copy TWIN for 1, so
//       that the machine's moods affect both alike. For each second and thread it prints the calls
//       made in, and the seconds spent on, LIBRARY and then TWIN.

#include <dlfcn.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

typedef long (*function)(long);

static function functions[2];
static long steps_per_call, seconds;

static double now(void)
{
	struct timespec time;

	clock_gettime(CLOCK_MONOTONIC, &time);
	return time.tv_sec + time.tv_nsec / 1e9;
}

static function find(const char *library, const char *name)
{
	return dlsym(dlopen(library, RTLD_NOW), name);
}

__attribute__((noipa)) static long work(function called, long calls, long steps)
{
	unsigned long state = 1;
	long sum = 0;

	while (calls--) {
		for (long step = 0; step < steps; step++)
			state = state * state + 12345;
		sum = called(sum);
	}
	return sum + (state == 0);
}

static void *alternate(void *unused)
{
	long batch = 1 + 512 / (1 + steps_per_call);

	for (double second = now(), end = second + seconds; second < end - 0.5; second++) {
		double calls[2] = { 0 }, spent[2] = { 0 }, time = now();

		while (time < second + 1) {
			// The twin gets its turn whenever it has had less than a tenth of the time.
			int twin = spent[1] * 9 < spent[0];
			double start = time, until = time + (twin ? 0.001 : 0.009);

			do {
				work(functions[twin], batch, steps_per_call);
				calls[twin] += batch;
			} while ((time = now()) < until);
			spent[twin] += time - start;
		}
		printf("%.0f %.9f %.0f %.9f\n", calls[0], spent[0], calls[1], spent[1]);
	}
	return unused;
}

int main(int argc, char **argv)
{
	pthread_t threads[1024];
	double start = now();

	if (argc == 5 && !strcmp(argv[1], "calls")) {
		functions[0] = find(argv[2], argv[3]);
		start = now();
		work(functions[0], atol(argv[4]), 0);
		printf("%f\n", (now() - start) * 1e9 / atol(argv[4]));
		return 0;
	}
	functions[0] = find(argv[2], argv[4]);
	functions[1] = find(argv[3], argv[4]);
	seconds = atol(argv[7]);
	start = now();
	work(functions[1], 1, 100000000);
	steps_per_call = atol(argv[5]) ? 100000000 / (now() - start) / atol(argv[5]) : 0;
	for (int thread = 0; thread < atoi(argv[6]); thread++)
		pthread_create(&threads[thread], NULL, alternate, NULL);
	for (int thread = 0; thread < atoi(argv[6]); thread++)
		pthread_join(threads[thread], NULL);
	return 0;
}
