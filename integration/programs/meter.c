// Measures what a probe costs the function that it is in.
//
//   meter calls FUNCTION COUNT LIBRARY...
//       Prints the nanoseconds that one call takes in each library. They take turns of 50 calls.
//   meter slowdown LIBRARY TWIN FUNCTION RATE THREADS SECONDS
//       Works without pause, calling FUNCTION about RATE times a second on each thread, or in a tight
//       loop if RATE is 0. It takes short turns with LIBRARY and, for a tenth of the time, with its
//       unprobed copy TWIN, so that the machine's moods affect both alike. For each second and thread
//       it prints the calls made in, and the CPU seconds spent on, LIBRARY and then TWIN.

#include <dlfcn.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

typedef long (*function)(long);

static function functions[2];
static long steps_per_call, seconds;

static double read_clock(clockid_t clock)
{
	struct timespec time;

	clock_gettime(clock, &time);
	return time.tv_sec + time.tv_nsec / 1e9;
}

static double now(void)
{
	return read_clock(CLOCK_MONOTONIC);
}

static function find(const char *library, const char *name)
{
	return dlsym(dlopen(library, RTLD_NOW), name);
}

static inline __attribute__((always_inline)) long work(function called, long calls, long steps)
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

// Each library has a loop of its own. One loop with two targets would favour whichever the processor predicts.
#define LOOP(name, index)                                                          \
	__attribute__((noipa, aligned(4096))) static long name(long calls, long steps) \
	{                                                                          \
		return work(functions[index], calls, steps);                       \
	}
LOOP(in_library, 0)
LOOP(in_twin, 1)

static void *alternate(void *unused)
{
	long batch = 1 + 512 / (1 + steps_per_call);

	for (double second = now(), end = second + seconds; second < end - 0.5; second++) {
		double calls[2] = { 0 }, spent[2] = { 0 }, time = now();
		double clock_spent[2] = { 0 }, used = read_clock(CLOCK_THREAD_CPUTIME_ID);

		while (time < second + 1) {
			// The twin gets its turn whenever it has had less than a tenth of the time.
			int twin = clock_spent[1] * 9 < clock_spent[0];
			// All turns are as long, so that the cost of timing them weighs the same on both.
			double start = time, until = time + 0.0002;

			do {
				twin ? in_twin(batch, steps_per_call) : in_library(batch, steps_per_call);
				calls[twin] += batch;
			} while ((time = now()) < until);
			clock_spent[twin] += time - start;
			// CPU time includes the probe's, and leaves out the stalls of a shared machine.
			spent[twin] -= used;
			spent[twin] += used = read_clock(CLOCK_THREAD_CPUTIME_ID);
		}
		printf("%.0f %.9f %.0f %.9f\n", calls[0], spent[0], calls[1], spent[1]);
	}
	return unused;
}

static int compare(const char *name, long count, char **libraries, int how_many)
{
	function found[how_many];
	double spent[how_many];

	for (int index = 0; index < how_many; index++)
		found[index] = find(libraries[index], name), spent[index] = 0;
	for (long done = 0; done < count; done += 50) {
		// Each takes its turn at going first.
		for (int turn = 0; turn < how_many; turn++) {
			int index = (turn + done / 50) % how_many;
			double start = now();

			functions[0] = found[index];
			in_library(50, 0);
			spent[index] += now() - start;
		}
	}
	for (int index = 0; index < how_many; index++)
		printf("%f\n", spent[index] * 1e9 / count);
	return 0;
}

int main(int argc, char **argv)
{
	pthread_t threads[1024];
	double start;

	if (!strcmp(argv[1], "calls"))
		return compare(argv[2], atol(argv[3]), argv + 4, argc - 4);
	functions[0] = find(argv[2], argv[4]);
	functions[1] = find(argv[3], argv[4]);
	seconds = atol(argv[7]);
	start = now();
	in_twin(1, 100000000);
	steps_per_call = atol(argv[5]) ? 100000000 / (now() - start) / atol(argv[5]) : 0;
	for (int thread = 0; thread < atoi(argv[6]); thread++)
		pthread_create(&threads[thread], NULL, alternate, NULL);
	for (int thread = 0; thread < atoi(argv[6]); thread++)
		pthread_join(threads[thread], NULL);
	return 0;
}
